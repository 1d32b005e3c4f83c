-- Users as Supabase Auth knows them. Without its table there are none.

-- Those who have one of these ids, or one of these addresses in lower case.
create function dodo_internal.logins(ids text[], addresses text[]) returns table (user_id text, address text, is_confirmed boolean)
language plpgsql stable set search_path = '' set plan_cache_mode = force_custom_plan as $$
begin
  return query
  select u.id::text, lower(u.email), to_jsonb(u.*) ->> 'email_confirmed_at' is not null from auth.users u
  where u.deleted_at is null and (cardinality($2) > 0 and lower(u.email) = any ($2)
    or u.id = any (array(select id::uuid from unnest($1) id where id ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')));
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

-- Each user once, as `{user_id, label}`. The label is a team's name or a user's login address, or else their own customer's, or else null.
create function dodo_internal.people(user_ids text[]) returns json
language plpgsql stable set search_path = '' as $$
begin
  return to_json(array(
    select json_build_object('user_id', asked.id, 'label', coalesce(l.address, (
      select min(m.team_name) || ' (team)' from dodo_internal.members_of(array[asked.id]) m), (
      select c.email from dodo_internal.user_customers t join public.customers c on c.dodo_customer_id = t.customer_id
      where t.user_id = asked.id and c.email is not null
        and (t.tie = 'link' or t.tie = 'purchase' and not dodo_internal.is_gift(asked.id, t.customer_id, asked.id, null))
      order by t.tie <> 'link', c.created_at desc limit 1)))
    from (select id, min(place) from unnest($1) with ordinality listed (id, place) where id is not null group by 1) asked (id, place)
    left join dodo_internal.logins($1, '{}') l on l.user_id = asked.id order by asked.place));
end $$;

-- Notes the login address of users whom the operator links, so that their receipts follow when it changes.
-- A checkout or a portal visit notes it too.
create procedure dodo_internal.note_logins(user_ids text[])
language plpgsql set search_path = '' as $$
begin
  update public.users u set login_email_digest = dodo_internal.address_digest(l.address)
  from dodo_internal.logins($1, '{}') l
  where u.supabase_user_id = l.user_id and l.address <> '' and not exists (select from public.erasures e where e.user_id = l.user_id)
    and (u.login_email_digest is null or l.address = (select lower(c.email) from public.customers c where c.dodo_customer_id = u.dodo_customer_id));
end $$;

-- Whether any of our tables names this user. A request to erase them does not count.
create function dodo_internal.is_known_user(who text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return exists (
    select from public.users where supabase_user_id = $1
    union all select from public.manual_grants where user_id = $1
    union all select from public.billing_accounts where user_id = $1
    union all select from dodo_internal.meters where user_id = $1
    union all select from dodo_internal.ended_links where user_id = $1
    union all select from dodo_internal.user_customers where user_id = $1);
end $$;

-- Whom an operator means by an address. Some issuers use addresses as ids, so one that we know as an id stays one.
create function public.billing_find_users(named text) returns text[]
language sql stable security definer set search_path = '' as $$
  select case when dodo_internal.is_known_user($1) then array[$1]
    else array(select user_id from dodo_internal.logins('{}', array[lower(trim($1))]) order by 1) end
$$;

revoke all on function public.billing_find_users from public, anon, authenticated;
grant execute on function public.billing_find_users to service_role;
