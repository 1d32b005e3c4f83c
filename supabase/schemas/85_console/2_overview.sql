-- The parts of the console's first page. Each is one call and one value, so no row cap cuts a sum short.

create function public.billing_console_tiers() returns json
language sql stable security definer set search_path = '' set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
  with held as materialized (
    select user_id collate "C", tier, currency, is_trial, monthly from dodo_internal.subscription_worth
    union all
    select user_id, tier, null, false, null from public.active_grants where subscription_id is null and payment_id is not null
  ), counted as (
    select tier, count(distinct user_id) filter (where not is_trial) as payers, count(distinct user_id) filter (where is_trial) as trials from held group by tier
  ), summed as (
    select tier, currency, sum(monthly) as amount, count(*) from held where monthly is not null group by 1, 2
  )
  select json_build_object(
    'payers', (select count(distinct user_id) from held where not is_trial),
    'mrr', array(select json_build_object('currency', currency, 'amount', round(sum(amount))) from summed group by currency order by sum(count) desc, currency),
    'tiers', array(
      select json_build_object('name', t.name, 'payers', coalesce(c.payers, 0), 'trials', coalesce(c.trials, 0),
        'mrr', array(select json_build_object('currency', currency, 'amount', round(amount)) from summed s where s.tier = t.name order by count desc, currency))
      from public.tiers t left join counted c on c.tier = t.name
      where c.tier is not null or t.name in (select tier from public.plans) order by t.rank desc, t.name))
$$;

create function public.billing_console_revenue(days integer) returns json
language plpgsql stable security definer set search_path = '' set plan_cache_mode = force_custom_plan set jit = off set statement_timeout = '14s' as $$
declare
  today constant date := timezone('UTC', now());
  since constant date := today - $1;
begin
  return json_build_object('today', today,
    'days', array(select to_json(r) from public.billing_daily_revenue r where r.day > since order by r.day),
    'lacking_tax', (select count(*) from dodo_internal.settled_sales s where s.day > since and s.lacks_tax));
end $$;

-- The latest new payers, upgrades and cancels. It looks only at users to whom something happened lately.
create function public.billing_console_news() returns json
language sql stable security definer set search_path = '' set jit = off set statement_timeout = '14s' as $$
  with latest as (
    select * from dodo_internal.timeline(array(
      (select user_id from public.subscriptions where status not in ('pending', 'failed') order by created_at desc nulls last limit 15)
      union (select user_id from public.subscriptions order by event_at desc limit 60)
      union (select user_id from public.payments where product_cart is not null and status = 'succeeded' order by created_at desc nulls last limit 15)
      union (select user_id from (select * from public.billing_changes order by id desc limit 5000) recent
        where type in ('tier.changed', 'cancel.scheduled') order by id desc limit 60)))
    where kind in ('subscribed', 'converted', 'bought', 'upgraded', 'cancel_scheduled', 'cancelled') and at is not null
      -- Not a pack.
      and (kind <> 'bought' or exists (select from dodo_internal.bought_terms t where t.payment_id = timeline.id))
    order by at desc, id limit 10
  )
  select json_build_object('moments', array(select to_json(latest) from latest), 'people', dodo_internal.people(array(select user_id from latest)))
$$;

revoke all on function public.billing_console_tiers, public.billing_console_revenue, public.billing_console_news from public, anon, authenticated;
grant execute on function public.billing_console_tiers, public.billing_console_revenue, public.billing_console_news to service_role;
