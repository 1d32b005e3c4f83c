-- The console's list of users, and one user's page.

-- The logins whose address has `part` in it, in lower case.
create function dodo_internal.logins_with(part text) returns table (user_id text, address text)
language plpgsql stable rows 100000 set search_path = '' as $$
begin
  return query select u.id::text, u.email::text from auth.users u where u.deleted_at is null and ($1 = '' or strpos(lower(u.email), $1) > 0);
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

create function dodo_internal.teams_named(part text) returns setof text
language plpgsql stable set search_path = '' as $$
begin
  return query select distinct 'team:' || m.team_id from public.billing_team_members m where strpos(lower(m.team_name), $1) > 0;
exception when others then
  return;
end $$;

-- Dodo's status, or for an active subscription `unpaid`, `cancelling` or `trial`.
create view dodo_internal.shown_subscriptions as
select a.*, case when a.status <> 'active' then a.status when a.undone_by is not null then 'unpaid' when a.cancel_at_next_billing_date then 'cancelling'
  when a.trial_ends_at > now() then 'trial' else 'active' end as state
from public.subscription_access a where a.status not in ('pending', 'failed');

create function dodo_internal.user_rows(user_ids text[]) returns json
language sql stable set search_path = '' as $$
  select to_json(array(
    select json_build_object('user_id', a.user_id, 'tier', a.tier, 'active', a.active, 'access_ends_at', a.access_ends_at, 'state', s.state,
      'renews_at', case when s.will_renew and s.on_demand is not true and (a.active and a.access_ends_at < s.next_billing_date) is not true then s.next_billing_date end)
    from public.billing_access_details($1) a
    left join lateral (
      select * from dodo_internal.shown_subscriptions s where s.user_id = a.user_id
      order by (s.subscription_id = a.subscription ->> 'subscription_id') is true desc, s.created_at desc nulls last limit 1) s on true
    order by array_position($1, a.user_id)))
$$;

-- `how_many` users from `skip` on: the newest that billing knows first, then other logins. An empty text is no filter.
create function public.billing_console_users(query text, tier text, status text, skip integer, how_many integer) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_custom_plan set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
#variable_conflict use_variable
declare
  is_free constant boolean := tier = (select b.free_tier from public.billing_settings b where b.id);
  tier_rank constant integer := (select t.rank from public.tiers t where t.name = tier);
  -- An address would have `whom` read the tables that are searched below.
  named constant record := dodo_internal.whom(case when strpos(query, '@') > 0 then '' when query ~ '^[0-9A-F-]{36}$' then lower(query) else query end);
  customer_ids constant text[] := case when query <> '' then array(select c.dodo_customer_id from public.customers c where strpos(lower(c.email), lower(query)) > 0) end;
  user_ids text[];
begin
  user_ids := array(
    -- Materialized, so that all grants are worked out once at most.
    with held as materialized (select g.user_id, g.tier, g.rank from public.active_grants g where g.user_id is not null and g.rank >= tier_rank)
    select found.id from (
      select u.supabase_user_id, u.created_at from public.users u where query = ''
      union all select g.user_id, g.created_at from public.manual_grants g where query = ''
      union all select l.user_id, null from dodo_internal.logins_with(lower(query)) l
        where query <> '' or tier = '' and status = '' and not exists (select from public.users u offset skip + how_many) or is_free
      union all select unnest(named.user_ids || array(select query where dodo_internal.is_known_user(query))), 'infinity' where query <> ''
      union all select t.id, null from dodo_internal.teams_named(lower(query)) t (id) where query <> ''
      union all select u.supabase_user_id, u.created_at from public.users u join unnest(customer_ids) c (id) on c.id = u.dodo_customer_id
      union all select p.user_id, null from dodo_internal.purchases p where p.customer_id = any (array(
        select c.id from unnest(customer_ids) c (id) limit 1000)) and p.user_id is not null
      offset 0
    ) found (id, since)
    where (tier = '' or is_free or found.id in (select g.user_id from held g where g.tier = tier))
      and (tier = '' or found.id not in (select g.user_id from held g where g.rank > tier_rank))
      and (status = '' or found.id in (
        select s.user_id from dodo_internal.shown_subscriptions s where s.state = status
          and (s.is_open or not exists (select from public.subscriptions o where o.user_id = s.user_id and o.status = any (dodo_internal.statuses('open'))))))
    group by found.id order by max(found.since) desc nulls last, found.id collate "C" offset skip limit how_many);
  return json_build_object(
    'users', dodo_internal.user_rows(user_ids), 'people', dodo_internal.people(user_ids),
    'tiers', array(select t.name from public.tiers t order by t.rank, t.name),
    'unowned', array(
      select json_build_object('customer_id', c.dodo_customer_id, 'email', c.email) from public.customers c
      where c.dodo_customer_id = any (named.customer_ids || customer_ids[:1000]) and query <> ''
        and exists (select from dodo_internal.unowned_purchases p where p.customer_id = c.dodo_customer_id) order by c.email limit 10));
end $$;

-- What a user's page shows beside `billing_explain`.
create function public.billing_console_user(who text) returns json
language sql stable security definer set search_path = '' set jit = off as $$
  with moments as (select * from dodo_internal.timeline(array[$1]) order by at desc nulls last, kind like 'payment%' desc, kind desc limit 200)
  select json_build_object(
    'user', dodo_internal.user_rows(array[$1]) -> 0, 'person', dodo_internal.people(array[$1]) -> 0,
    'is_known', dodo_internal.is_known_user($1) or exists (select from dodo_internal.logins(array[$1], '{}')) or exists (select from dodo_internal.members_of(array[$1])),
    'is_erased', exists (select from public.erasures where user_id = $1),
    'moments', array(select to_json(moments) from moments),
    'tiers', array(select name from public.tiers order by rank, name),
    'credits', array(select to_json(e) from public.ledger_entries e where user_id = $1 and kind = 'credit' order by created_at desc limit 20))
$$;

revoke all on function public.billing_console_users, public.billing_console_user from public, anon, authenticated;
grant execute on function public.billing_console_users, public.billing_console_user to service_role;
