-- The access rule for the app's own use: in RLS policies, and as a claim in access tokens.

-- Whether the winning grant has that rank, which is whether any grant has. It runs for every gated
-- query of the app, so it reads no more tables than the answer needs.
create function dodo_internal.owner_has_tier(owner text, tier_name text) returns boolean
language plpgsql stable
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  held text[] := array(select tier from public.subscription_access where user_id = owner and grants_access);
begin
  if tier_name = any (held) then
    return true;
  end if;
  held := held || array(select tier from public.active_grants where user_id = owner and source <> 'subscription');
  if held = '{}' and owner is not null then
    held := array(select free_tier from public.billing_settings where id);
  end if;
  return exists (select from public.tiers where name = any (held) and rank >= (select rank from public.tiers where name = tier_name));
end $$;

create function dodo_internal.caller_has_tier(tier_name text) returns boolean
language plpgsql stable security definer set search_path = '' as $$
begin
  return dodo_internal.owner_has_tier(dodo_internal.caller_id(), tier_name);
end $$;

-- False without a signed-in user, and for a tier that does not exist. Postgres would plan a
-- function in plain SQL anew for each query.
create function public.has_tier(tier text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.caller_has_tier(tier);
end $$;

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
