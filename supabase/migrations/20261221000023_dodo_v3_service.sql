-- What the service and its commands call in schema version 3.

drop procedure dodo_internal.lock_everything;

-- Subscriptions of which Dodo should have told us more by now.
create or replace view dodo_internal.overdue_subscriptions as
select subscription_id from public.subscription_access
where status = 'active' and next_billing_date < now() and on_demand is not true
  -- Indian cards and UPI settle up to 51 hours after the billing date.
  and (not grants_access and not will_renew or next_billing_date < now() - interval '3 days')
union all
select subscription_id from public.subscription_access where status = 'past_due' and access_ends_at < now();

-- Takes overdue and tied subscriptions that no instance has taken within the hour, and then holds
-- that are past their grace. Dodo never ends a hold by itself, so the wait for one is half of its
-- age: a hold of 10 days is asked about again in 5.
create or replace function public.billing_claim_refetches(how_many integer) returns text[]
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  due text[] := array(
    select subscription_id from public.subscriptions
    where subscription_id = any (array(
      select subscription_id from dodo_internal.overdue_subscriptions
      union all
      select subscription_id from public.subscriptions where is_tied))
    and refetched_at < now() - interval '1 hour' order by refetched_at, not is_tied limit how_many);
begin
  due := due || array(
    select subscription_id from public.subscriptions s
    where status = 'on_hold' and coalesce(hold_refetch_at, on_hold_since) <= now() and refetched_at < now() - interval '1 hour'
      and (select is_open and not grants_access from public.subscription_access a where a.subscription_id = s.subscription_id)
    order by coalesce(hold_refetch_at, on_hold_since) limit how_many - cardinality(due));
  -- Apart, so that a sweep with nothing to do never waits for the lock.
  if due <> '{}' then
    with claimed as (
      update public.subscriptions
      set refetched_at = now(), hold_refetch_at = case when status = 'on_hold' then
        now() + (now() - greatest(on_hold_since, now() - interval '60 days')) / 2 end
      where subscription_id = any (due) and refetched_at < now() - interval '1 hour' returning subscription_id)
    select array(select subscription_id from claimed) into due;
  end if;
  return due;
end $$;

-- Dodo does not know this subscription, as after test mode. It says the same of every one to a key
-- of the wrong mode, so this ends access only where nothing was paid for 30 days past a cycle.
create function public.billing_mark_unknown(subscription text) returns void
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  update public.subscriptions s set unknown_at = now()
  where s.subscription_id = $1 and s.unknown_at is null and s.on_demand is not true and s.next_billing_date < now() - interval '30 days'
    and not exists (
      select from public.payments p
      where p.payment_id = any (dodo_internal.payments_of(array[$1])) and p.status = 'succeeded' and p.total_amount > 0
        and p.created_at + (s.next_billing_date - s.previous_billing_date) >= now() - interval '30 days');
end $$;

revoke all on function public.billing_mark_unknown from public, anon, authenticated;
grant execute on function public.billing_mark_unknown to service_role;

-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create or replace view public.monthly_recurring_revenue with (security_invoker) as
select a.currency, count(*) as subscriptions,
       round(sum(a.recurring_pre_tax_amount * coalesce(taxed.net_share, 1) * cycles.per_year / 12
         / greatest(a.payment_frequency_count, 1)))::bigint as mrr
from public.subscription_access a
join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year)
  on cycles.name = a.payment_frequency_interval
cross join lateral (
  -- Despite its name, the amount of a `tax_inclusive` subscription has the tax in it. Only a payment tells how much.
  select case when a.tax_inclusive then (
    select 1 - p.tax::numeric / p.total_amount from public.payments p
    where p.subscription_id = a.subscription_id and p.status = 'succeeded' and p.total_amount > 0 and p.tax between 0 and p.total_amount
    order by p.created_at desc nulls last limit 1) end
) taxed (net_share)
where a.status = 'active' and a.grants_access and a.on_demand is not true and coalesce(a.trial_ends_at <= now(), true)
group by a.currency;

-- What we keep in the API's schema: `open` tables, which anyone may read, `private` tables and
-- views, and each `function` that is for service_role alone.
create or replace function dodo_internal.own_names(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  when 'open' then array['tiers', 'plans', 'allowances', 'packs']
  when 'private' then array[
    'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events', 'billing_settings',
    'products', 'manual_grants', 'erasures', 'ledger_entries', 'pack_grants',
    'subscription_access', 'payment_history', 'active_grants', 'monthly_recurring_revenue']
  when 'function' then array[
    'billing_access', 'billing_checkup', 'billing_schema_version', 'billing_link', 'billing_claim_refetches',
    'billing_catalog', 'billing_take_dodo_calls', 'billing_replace_customer', 'billing_erase',
    'billing_erasure_scope', 'billing_scrub', 'billing_explain', 'billing_usage', 'billing_spend', 'billing_credit',
    'billing_give_back', 'billing_prune_ledger', 'billing_logged_events', 'billing_mark_unknown']
end;

create or replace view dodo_internal.data_findings (finding, example) as
-- An event that is only seconds old and has no error is being applied.
select 'failed_events', webhook_id from public.webhook_events
where not processed and (error_message is not null or created_at < now() - interval '15 seconds')
union all
select 'unowned_purchases', subscription_id || ' of ' || customer_id from public.subscription_access
where user_id is null and is_open
union all
select 'unowned_purchases', payment_id || ' of ' || customer_id from public.payments
where user_id is null and not is_erased and subscription_id is null and status = 'succeeded' and product_cart is not null
union all
select 'unmapped_products', product_id from (
  select product_id from public.subscriptions where status = any (dodo_internal.statuses('open'))
  union
  select unnest(product_ids) from public.payment_history where is_one_time and status = 'succeeded'
  except
  (select product_id from public.plans union select product_id from public.packs)) unmapped
union all
select distinct 'unknown_statuses', status from public.subscriptions
where status <> all ('{pending}' || dodo_internal.statuses('open') || dodo_internal.statuses('ended'))
union all
select 'overdue_renewals', subscription_id from dodo_internal.overdue_subscriptions join public.subscriptions using (subscription_id)
where unknown_at is null
union all
select 'unknown_subscriptions', subscription_id from public.subscriptions where unknown_at is not null
union all
select 'contested_payments', payment_id from public.payments
where (subscription_id is not null or subscription_ids <> '[]') and payment_id in (
  select payment_id from public.refunds where status = 'succeeded'
  union
  select payment_id from public.disputes where dispute_status not in ('dispute_won', 'dispute_cancelled'))
union all
select 'shared_customers', dodo_customer_id from public.users
where dodo_customer_id <> '' and deleted_at is null group by dodo_customer_id having count(*) > 1
union all
select 'stuck_erasures', user_id || coalesce(': ' || error_message, '') from public.erasures
where completed_at is null and (error_message is not null or next_attempt_at < now() - interval '1 minute')
union all
select 'refunded_after_use', (u.spent - g.amount + g.taken_back) || ' ' || g.meter || ' of ' || g.payment_id
from public.pack_grants g join dodo_internal.pack_use u on u.grant_id = g.id where u.spent > g.amount - g.taken_back
union all
select distinct 'unshared_refunds', r.refund_id || ' of ' || r.payment_id
from public.refunds r join public.payments p using (payment_id) join public.pack_grants g using (payment_id)
where r.status = 'succeeded' and g.taken_back < g.amount and (r.amount is null or upper(r.currency) <> upper(p.currency))
union all
select 'unknown_owners', dodo_internal.ownerless_in_auth()
union all
select 'double_subscriptions', user_id || ' on ' || tier from public.subscription_access
where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
  and is_open and (is_running or needs_payment) and not cancel_at_next_billing_date
group by user_id, tier having count(*) > 1;

-- Each subscription, and each product in a payment's cart.
create or replace view dodo_internal.explained_purchases as
select s.subscription_id as id, s.customer_id, s.user_id, (dodo_internal.owner_of(s, null)).reason as owned_by,
  s.product_id, s.status, s.created_at, a.tier, coalesce(a.grants_access, false) as counts, a.access_ends_at as ends_at,
  case
    when a.tier is null then 'its product is not in plans, and unmapped_tier is null'
    when s.is_erased then 'its owner was erased'
    when a.grants_access and a.access_ends_at is null then 'it is active'
    when a.grants_access then case when a.needs_payment then 'its grace period runs on' else 'its paid period runs on' end
    when s.unknown_at is not null then 'it is long overdue, and Dodo does not know it'
    when a.undone_by = 'chargeback' then 'a payment was charged back, and none was made since'
    when a.undone_by = 'refund' then 'its period''s payment was refunded, and refund_ends_access is set'
    when a.access_ends_at is not null then
      case when a.needs_payment then 'a payment failed, and its grace period is over'
           when a.cancel_at_next_billing_date then 'it was cancelled, and its paid period is over'
           else 'its term is over' end
    when a.needs_payment then 'a payment failed, and it gave no access before that'
    else 'it is ' || s.status
  end as why
from public.subscriptions s left join public.subscription_access a using (subscription_id)
union all
select p.payment_id, p.customer_id, p.user_id, (dodo_internal.owner_of(p, p.subscription_id)).reason,
  bought.product_id, p.status, p.created_at, l.tier, g.counts, null,
  case
    when g.counts then 'it was bought for life'
    when p.status is distinct from 'succeeded' then 'the payment did not succeed'
    when p.is_erased then 'its owner was erased'
    when h.undone_by = 'chargeback' then 'a dispute was lost'
    when h.undone_by = 'refund' then 'it was refunded'
    when bought.product_id is null then 'it pays for a subscription that is not here; run `sync`'
    when exists (select from public.pack_grants k where (k.payment_id, k.product_id) = (p.payment_id, bought.product_id))
      then 'it is a pack, which buys credits and no tier'
    when bought.product_id in (select product_id from public.packs) then 'it is a pack, but was paid for before its `since`'
    when l.tier is null then 'its product is not in plans'
    else 'it is in a subscription''s cart, and not known to be one-time'
  end
from public.payments p
join public.payment_history h using (payment_id)
left join unnest(h.product_ids) bought (product_id) on true
left join public.plans l on l.product_id = bought.product_id
cross join lateral (
  select exists (select from public.active_grants g where g.payment_id = p.payment_id and g.product_id = bought.product_id)
) g (counts)
where bought.product_id is not null or not exists (select from public.subscriptions s where s.subscription_id = p.subscription_id);

-- A change that the service depends on raises this.
create or replace function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 3;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
