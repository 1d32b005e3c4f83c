-- Which customers can be linked in bulk, for an app that sold before it came here. A candidate
-- has its user, or else `left_because`.

-- The customers that have no link, with what was paid for on each. Renewals follow their subscription.
create view dodo_internal.unlinked_customers as
select p.customer_id, lower(trim(c.email)) as address,
       coalesce(array_agg(distinct p.user_id) filter (where p.user_id is not null), '{}') as owners,
       bool_or(p.user_id is null and p.departed_user_id is null) as has_unowned, bool_or(p.departed_user_id is not null) as has_departed,
       bool_or(p.is_open) as is_open, max(p.created_at) as bought_at
from (
  select customer_id, user_id, departed_user_id, is_erased, created_at, status = any (dodo_internal.statuses('open')) as is_open
  from public.subscriptions where status not in ('pending', 'failed')
  union all
  select customer_id, user_id, departed_user_id, is_erased, created_at, false from public.payments
  where status = 'succeeded' and subscription_id is null and coalesce(subscription_ids, '[]') = '[]'
) p
left join public.customers c on c.dodo_customer_id = p.customer_id
where not exists (select from public.users u where u.dodo_customer_id = p.customer_id)
group by p.customer_id, c.email having not bool_and(p.is_erased);

create function dodo_internal.link_candidates(by_email boolean)
returns table (customer_id text, user_id text, left_because text, is_open boolean)
language sql stable set search_path = '' as $$
  with unlinked as materialized (
    select * from dodo_internal.unlinked_customers
  ), login as (
    select address, array_agg(user_id) as holders, coalesce(array_agg(user_id) filter (where is_confirmed), '{}') as confirmers
    from dodo_internal.logins('{}', array(select address from unlinked)) group by address
  ), customer as (
    select * from unlinked left join login using (address)
  ), still_billed as (
    select unnest(case when has_unowned then owners || confirmers else owners end) as user_id from customer where is_open
  ), candidate as (
    -- By owner it trusts the metadata. But a link opens the portal, so the address must not be another user's.
    select customer_id, is_open, bought_at, case when cardinality(owners) = 1 then owners[1] end as user_id, case
      when has_unowned or has_departed then 'a purchase names nobody'
      when cardinality(owners) > 1 then 'its purchases name several users'
      when owners[1] <> any (holders) then 'its address is another user''s login' end as doubt
    from customer where not $1
    union all
    -- By address it trusts that whoever confirmed one is who paid under it.
    select customer_id, is_open, bought_at, case when cardinality(confirmers) = 1 then confirmers[1] end, case
      when holders is null then 'no user has its address'
      when confirmers = '{}' then 'the user with its address has not confirmed it'
      when cardinality(confirmers) > 1 then 'several users have its address'
      when has_departed or not owners <@ confirmers then 'a purchase on it is another user''s' end
    from customer where $1 and has_unowned
  )
  -- A user has one link. It is kept for a customer that still bills, or else goes to the newest.
  select c.customer_id, c.user_id, coalesce(case
    -- Anyone can type a team's id, and a team's e-mail address is often a member's own.
    when c.customer_id in (select t.customer_id from dodo_internal.user_customers t where t.tie <> 'past' and starts_with(t.user_id, 'team:'))
      then 'it has to do with a team' end, c.doubt, case
    when e.user_id is not null then 'its user was erased'
    when u.dodo_customer_id <> '' then 'its user is linked to another customer'
    when not c.is_open and billed.user_id is not null then 'another customer of its user still bills'
    when row_number() over (partition by c.user_id order by c.doubt is not null, c.is_open desc, c.bought_at desc nulls last, c.customer_id) > 1
      then 'its user has a newer customer' end), c.is_open
  from candidate c
  left join public.erasures e on e.user_id = c.user_id
  left join public.users u on u.supabase_user_id = c.user_id
  left join (select distinct user_id from still_billed) billed on billed.user_id = c.user_id
$$;

create function public.billing_link_candidates(by_email boolean) returns json
language plpgsql stable security definer set search_path = '' set jit = off set statement_timeout = '14s' as $$
begin
  -- Logins that exist but cannot be read must fail this, and not pass for none.
  if to_regclass('auth.users') is not null then
    perform from auth.users limit 1;
  end if;
  return (select coalesce(json_agg(c order by c.customer_id), '[]') from dodo_internal.link_candidates($1) c);
end $$;

-- Takes `[{user_id, customer_id}]`, and returns the customers that have the link asked for. It skips a user or a
-- customer that has a link or is named twice, and erased users. Deliveries wait for it, so it adds 2,000 at most.
create function public.billing_add_links(links jsonb) returns text[]
language plpgsql security definer set search_path = '' set jit = off set plan_cache_mode = force_custom_plan as $$
#variable_conflict use_variable
declare
  linked text[];
begin
  -- So that the next statement sees every link.
  call dodo_internal.take_billing_lock();
  with added as (insert into public.users (supabase_user_id, dodo_customer_id)
  select l.user_id, l.customer_id from (
    select *, count(*) over (partition by user_id) * count(*) over (partition by customer_id) > 1 as is_ambiguous
    from (select distinct * from jsonb_to_recordset(links) l (user_id text, customer_id text) where user_id <> '' and customer_id <> '') given
  ) l
  where not l.is_ambiguous
    and not exists (select from public.users u where u.dodo_customer_id = l.customer_id)
    and not exists (select from public.users u where u.supabase_user_id = l.user_id and u.dodo_customer_id <> '')
    and not exists (select from public.erasures e where e.user_id = l.user_id)
  limit 2000
  on conflict (supabase_user_id) do update set dodo_customer_id = excluded.dodo_customer_id, updated_at = now() returning supabase_user_id)
  select array_agg(supabase_user_id) into linked from added;
  call dodo_internal.note_logins(linked);
  return array(
    select l.customer_id from jsonb_to_recordset(links) l (user_id text, customer_id text)
    join public.users u on (u.supabase_user_id, u.dodo_customer_id) = (l.user_id, l.customer_id));
end $$;

revoke all on function public.billing_link_candidates, public.billing_add_links from public, anon, authenticated;
grant execute on function public.billing_link_candidates, public.billing_add_links to service_role;
