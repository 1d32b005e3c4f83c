-- Whose own e-mail address a team's customer has. The receipts go there, also after that person has left.

create function dodo_internal.address_digest(address text) returns text
language sql immutable set search_path = ''
return left(encode(sha256(convert_to(lower(trim(address)), 'UTF8')), 'hex'), 32);

create function public.billing_note_team_address(owner text, who text, address text) returns void
language sql security definer set search_path = '' as $$
  insert into dodo_internal.team_addresses values ($1, $2, dodo_internal.address_digest($3))
  on conflict (owner_id) do update set user_id = excluded.user_id, digest = excluded.digest
$$;

-- Those that still hold.
create view dodo_internal.borrowed_addresses as
select a.owner_id, a.user_id, c.dodo_customer_id as customer_id from dodo_internal.team_addresses a
join public.users u on u.supabase_user_id = a.owner_id
join public.customers c on c.dodo_customer_id = u.dodo_customer_id and dodo_internal.address_digest(c.email) = a.digest;

-- Someone else may have typed the user's address. An erasure is the last chance to see that.
create procedure dodo_internal.note_teams_with_address_of(who text)
language plpgsql set search_path = '' as $$
begin
  perform public.billing_note_team_address(u.supabase_user_id, $1, c.email)
  from public.users u join public.customers c on c.dodo_customer_id = u.dodo_customer_id
  where starts_with(u.supabase_user_id, 'team:') and not starts_with($1, 'team:')
    and lower(c.email) = (select lower(dodo_internal.people(array[$1]) #>> '{0,label}'));
end $$;

revoke all on function public.billing_note_team_address from public, anon, authenticated;
grant execute on function public.billing_note_team_address to service_role;
