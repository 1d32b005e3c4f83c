-- The access rule for the app's own use: in RLS policies, and as a claim in access tokens.

create function dodo_internal.caller_has_tier(tier_name text) returns boolean
language sql stable security definer set search_path = ''
return exists (
  select from public.billing_access(array[dodo_internal.caller_id()]) a, public.tiers t
  where a.user_id is not null and t.name = tier_name and a.rank >= t.rank);

-- False without a signed-in user, and for a tier that does not exist.
create function public.has_tier(tier text) returns boolean
language sql stable set search_path = ''
return dodo_internal.caller_has_tier(tier);

revoke all on function public.has_tier, dodo_internal.caller_has_tier from public;
grant execute on function public.has_tier, dodo_internal.caller_has_tier to anon, authenticated, service_role;

-- Auth refuses the sign-in if this fails or takes two seconds, so on any trouble, a held lock
-- included, the token goes out without the claim.
create function dodo_internal.custom_access_token_hook(event jsonb) returns jsonb
language plpgsql stable security definer set search_path = '' set lock_timeout = '200ms' as $$
begin
  return coalesce(
    (select jsonb_set(event, '{claims,tier}', to_jsonb(tier)) from public.billing_access(array[event ->> 'user_id'])),
    event);
exception when others or query_canceled then
  return event;
end $$;

revoke all on function dodo_internal.custom_access_token_hook from public, anon, authenticated, service_role;

do $$
begin
  if to_regrole('supabase_auth_admin') is not null then
    grant usage on schema dodo_internal to supabase_auth_admin;
    grant execute on function dodo_internal.custom_access_token_hook to supabase_auth_admin;
  end if;
end $$;
