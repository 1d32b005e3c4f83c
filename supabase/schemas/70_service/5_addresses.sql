-- Whose own e-mail address a customer has, kept as a digest. A user's receipts follow their login by it.
-- A team's go on to that address, also after the person has left.

create function dodo_internal.address_digest(address text) returns text
language sql immutable set search_path = ''
return left(encode(sha256(convert_to(lower(trim(address)), 'UTF8')), 'hex'), 32);

-- Notes that `address` is the login address of `who`, as of `seen_at`, and is meant for the receipts of `owner`.
create function public.billing_note_address(owner text, who text, address text, seen_at timestamptz) returns void
language sql security definer set search_path = '' as $$
  update public.users set login_email_digest = dodo_internal.address_digest($3), login_seen_at = $4 where supabase_user_id = $1 and $1 = $2;
  insert into dodo_internal.team_addresses select $1, $2, dodo_internal.address_digest($3) where $1 <> $2
  on conflict (owner_id) do update set user_id = excluded.user_id, digest = excluded.digest;
$$;

-- An owner's customer, and whether `address` is the login address that was noted last. Null without a link.
create function public.billing_link_of(owner text, address text) returns json
language sql stable security definer set search_path = '' as $$
  select json_build_object('customer_id', dodo_customer_id, 'login_seen_at', login_seen_at,
    'is_last_login', (login_email_digest = dodo_internal.address_digest($2)) is true)
  from public.users where supabase_user_id = $1 and dodo_customer_id <> ''
$$;

-- The teams' that still hold.
create view dodo_internal.borrowed_addresses as
select a.owner_id, a.user_id, c.dodo_customer_id as customer_id from dodo_internal.team_addresses a
join public.users u on u.supabase_user_id = a.owner_id
join public.customers c on c.dodo_customer_id = u.dodo_customer_id and dodo_internal.address_digest(c.email) = a.digest;

-- Someone else may have typed the user's address. An erasure is the last chance to see that.
create procedure dodo_internal.note_teams_with_address_of(who text)
language plpgsql set search_path = '' as $$
begin
  perform public.billing_note_address(u.supabase_user_id, $1, c.email, null)
  from public.users u join public.customers c on c.dodo_customer_id = u.dodo_customer_id
  where starts_with(u.supabase_user_id, 'team:') and not starts_with($1, 'team:')
    and lower(c.email) = (select lower(dodo_internal.people(array[$1]) #>> '{0,label}'));
end $$;

revoke all on function public.billing_note_address, public.billing_link_of from public, anon, authenticated;
grant execute on function public.billing_note_address, public.billing_link_of to service_role;
