-- Which customers can be linked in bulk, for an app that sold before it came here. Each function
-- gives the user, or else `left_because`.

-- The purchases on customers that have no link. Renewals follow their subscription.
create view dodo_internal.unlinked_purchases as
select p.*, lower(trim(c.email)) as address from (
  select customer_id, user_id, departed_user_id, is_erased, created_at, status not in ('pending', 'failed') as was_paid,
         status = any (dodo_internal.statuses('open')) as is_open
  from public.subscriptions
  union all
  select customer_id, user_id, departed_user_id, is_erased, created_at, true, false from public.payments
  where status = 'succeeded' and subscription_id is null and coalesce(subscription_ids, '[]') = '[]'
) p
left join public.customers c on c.dodo_customer_id = p.customer_id
where not exists (select from public.users u where u.dodo_customer_id = p.customer_id);

create type dodo_internal.link_candidate as (customer_id text, user_id text, left_because text, is_open boolean, bought_at timestamptz);

-- It trusts the metadata. But a link opens the portal, so it must not be another user's customer by its address.
create function dodo_internal.candidates_by_owner() returns setof dodo_internal.link_candidate
language sql stable set search_path = '' as $$
  with customer as (
    select customer_id, address, min(user_id) as user_id, count(distinct user_id) as owners, bool_or(user_id is null) as has_unnamed,
           bool_or(was_paid) as was_paid, bool_or(is_open) as is_open, max(created_at) as bought_at
    from dodo_internal.unlinked_purchases group by customer_id, address having not bool_and(is_erased)
  ), login as (
    select address, array_agg(user_id) as user_ids from dodo_internal.logins('{}', array(select address from customer)) group by address
  )
  select customer_id, case when owners = 1 then user_id end, case
    when has_unnamed then 'a purchase names nobody'
    when owners > 1 then 'its purchases name several users'
    when not was_paid then 'nothing on it was paid'
    when user_id <> any (login.user_ids) then 'its address is another user''s login' end, is_open, bought_at
  from customer left join login using (address)
$$;

-- It trusts that whoever confirmed an address is who paid under it.
create function dodo_internal.candidates_by_address() returns setof dodo_internal.link_candidate
language sql stable set search_path = '' as $$
  with customer as (
    select customer_id, address, bool_or(is_open) as is_open, max(created_at) as bought_at from dodo_internal.unlinked_purchases
    where user_id is null and departed_user_id is null and not is_erased group by customer_id, address
  ), login as (
    select address, array_agg(user_id) filter (where is_confirmed) as user_ids
    from dodo_internal.logins('{}', array(select address from customer)) group by address
  )
  select customer_id, case when cardinality(user_ids) = 1 then user_ids[1] end, case
    when login.address is null then 'no user has its address'
    when user_ids is null then 'the user with its address has not confirmed it'
    when cardinality(user_ids) > 1 then 'several users have its address' end, is_open, bought_at
  from customer left join login using (address)
$$;

-- A user has one link, so of several customers the one that still bills gets it, or else the newest.
create function dodo_internal.link_candidates(by_email boolean) returns table (customer_id text, user_id text, left_because text)
language sql stable set search_path = '' as $$
  select c.customer_id, c.user_id, coalesce(c.left_because, case
    when exists (select from public.erasures e where e.user_id = c.user_id) then 'its user was erased'
    when exists (select from public.users u where u.supabase_user_id = c.user_id and u.dodo_customer_id <> '')
      or row_number() over (partition by c.user_id order by c.left_because is not null, c.is_open desc, c.bought_at desc nulls last, c.customer_id) > 1
    then 'its user is linked to another customer' end)
  from (
    select * from dodo_internal.candidates_by_owner() where not $1
    union all
    select * from dodo_internal.candidates_by_address() where $1) c
$$;

create function public.billing_link_candidates(by_email boolean) returns json
language sql stable security definer set search_path = '' set jit = off set statement_timeout = '14s'
return (select coalesce(json_agg(c order by c.customer_id), '[]') from dodo_internal.link_candidates(by_email) c);

-- Takes `[{user_id, customer_id}]`, and replaces no link that was made meanwhile. Returns the customers that have theirs.
create function public.billing_add_links(links jsonb) returns text[]
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  insert into public.users as u (supabase_user_id, dodo_customer_id)
  select l.user_id, l.customer_id from jsonb_to_recordset(links) l (user_id text, customer_id text)
  where not exists (select from public.users other where other.dodo_customer_id = l.customer_id)
  on conflict (supabase_user_id) do update set dodo_customer_id = excluded.dodo_customer_id, updated_at = now()
  where coalesce(u.dodo_customer_id, '') = '';
  return array(
    select l.customer_id from jsonb_to_recordset(links) l (user_id text, customer_id text)
    join public.users u on (u.supabase_user_id, u.dodo_customer_id) = (l.user_id, l.customer_id));
end $$;

revoke all on function public.billing_link_candidates, public.billing_add_links from public, anon, authenticated;
grant execute on function public.billing_link_candidates, public.billing_add_links to service_role;
