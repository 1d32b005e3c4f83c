-- Who has access, defined once. It reads the clock, so nothing stored can go stale.

-- The lower of the tiers that two products buy. Null if the first buys none.
create function dodo_internal.lower_tier(product text, earlier_product text) returns text
language plpgsql stable set search_path = '' as $$
begin
  return (
    select t.name from unnest(array[product, earlier_product]) with ordinality bought (product_id, place)
    left join public.plans p using (product_id)
    left join public.tiers t on t.name = coalesce(p.tier, (select unmapped_tier from public.billing_settings where id))
    where t.name is not null or bought.place = 1
    order by t.rank nulls first, bought.place limit 1);
end $$;

grant execute on function dodo_internal.lower_tier to service_role;

create view public.subscription_access with (security_invoker) as
select s.user_id, s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
       lower(s.payment_period_interval) as payment_frequency_interval, s.payment_frequency_count,
       s.trial_period_days, s.created_at, s.previous_billing_date, s.next_billing_date,
       coalesce(s.cancel_at_next_billing_date, false) as cancel_at_next_billing_date, s.cancelled_at,
       t.name as tier, t.rank,
       s.status in ('active', 'past_due') as is_running,
       s.status in ('active', 'past_due', 'on_hold', 'paused') as is_open,
       coalesce(access.until > now(), false) as grants_access,
       nullif(access.until, 'infinity') as access_ends_at,
       least(s.trial_cut_at, case when s.trial_period_days > 0 then
         s.created_at + least(s.trial_period_days, 100000) * interval '24 hours' end) as trial_ends_at,
       s.on_demand, s.customer_id, s.scheduled_change
from public.subscriptions s
left join public.plans p on p.product_id = s.product_id
-- With no unmapped_tier, a product that is not a plan is another app's, and has no row here.
join public.tiers t on t.name = case
  when s.before_hold is null then coalesce(p.tier, (select unmapped_tier from public.billing_settings where id))
  else dodo_internal.lower_tier(s.product_id, s.before_hold ->> 'product_id') end
cross join lateral (
  select case
    when s.status = 'active' then coalesce(case when s.cancel_at_next_billing_date then s.next_billing_date end, 'infinity')
    when s.status = 'cancelled' and s.cancel_at_next_billing_date then s.next_billing_date
    -- A hold never grants more than the user had before it.
    when s.paused_at is not null or s.before_hold ->> 'status' <> 'active' then null
    -- Dodo's API leaves the deadline out, and its longest grace is 30 days.
    when s.status = 'past_due' then
      coalesce(s.past_due_ends_at, least(coalesce(s.on_hold_since, nullif(s.event_at, 'epoch')), s.next_billing_date) + interval '720 hours')
    when s.status = 'on_hold' then s.on_hold_since + (select on_hold_grace from public.billing_settings where id)
  end as until
) access;

-- Every purchase that grants a tier right now: subscriptions, and lifetime purchases.
create view public.active_grants with (security_invoker) as
select user_id, product_id, tier, rank, subscription_id, null as payment_id
from public.subscription_access where grants_access
union all
select h.user_id, p.product_id, t.name, t.rank, null, h.payment_id
from public.payment_history h
join public.plans p on p.product_id = any (h.product_ids)
join public.tiers t on t.name = p.tier
where h.is_one_time and h.status = 'succeeded' and h.refund_status is distinct from 'full' and not h.charged_back;

call dodo_internal.lock_down('public.subscription_access');
call dodo_internal.lock_down('public.active_grants');

-- One row for each id, known or not. PL/pgSQL, so that the query is planned once a connection.
create function public.billing_access(user_ids text[])
returns table (user_id text, tier text, rank integer, active boolean, features jsonb, subscription json)
language plpgsql stable
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  lifetime_tiers jsonb;
begin
  -- Apart, because its plan is costly to start and most calls have no use for it.
  if exists (select from public.payments p where p.user_id = any (user_ids) and p.subscription_id is null) then
    select jsonb_object_agg(best.user_id, best.tier) into lifetime_tiers from (
      select distinct on (g.user_id) g.user_id, g.tier from public.active_grants g
      where g.user_id = any (user_ids) and g.payment_id is not null
      order by g.user_id, g.rank desc, g.tier
    ) best;
  end if;

  return query
  select asked.id, t.name, t.rank, best.tier is not null, t.features, shown.subscription
  from unnest(user_ids) asked (id)
  left join lateral (
    select s.grants_access, s.tier, s.rank, row_to_json(fields) as subscription
    from public.subscription_access s, lateral (
      select s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
             s.payment_frequency_interval, s.payment_frequency_count, s.trial_period_days, s.created_at,
             s.previous_billing_date, s.next_billing_date, s.cancel_at_next_billing_date, s.cancelled_at,
             s.access_ends_at, s.trial_ends_at, s.scheduled_change
    ) fields
    where s.user_id = asked.id and (s.grants_access or s.is_open)
    order by s.grants_access desc, s.rank desc, s.is_running desc, s.created_at desc nulls last, s.subscription_id
    limit 1
  ) shown on true
  left join public.tiers lifetime on lifetime.name = lifetime_tiers ->> asked.id
  cross join lateral (
    select case when shown.grants_access and shown.rank >= coalesce(lifetime.rank, shown.rank)
      then shown.tier else lifetime.name end
  ) best (tier)
  join public.tiers t on t.name = coalesce(best.tier, (select b.free_tier from public.billing_settings b where b.id));
end $$;

revoke all on function public.billing_access from public, anon, authenticated;
grant execute on function public.billing_access to service_role;
