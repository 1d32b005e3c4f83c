-- What came in, and what is to come. Amounts are in the currency's smallest unit, and currencies are never added.

-- `monthly` is before tax. It is null for a subscription that has no recurring charge yet, or is not paid up.
create view dodo_internal.subscription_worth with (security_invoker) as
select a.user_id, a.tier, a.currency, (a.trial_ends_at > now()) is true as is_trial, counted.is_recurring,
  case when counted.is_recurring then a.recurring_pre_tax_amount * coalesce(taxed.net_share, 1) * cycles.per_year / 12
    / greatest(a.payment_frequency_count, 1) end as monthly
from public.subscription_access a
left join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year) on cycles.name = a.payment_frequency_interval
cross join lateral (
  select a.status = 'active' and cycles.name is not null and a.on_demand is not true and coalesce(a.trial_ends_at <= now(), true)
) counted (is_recurring)
cross join lateral (
  -- Despite its name, the amount of a `tax_inclusive` subscription has the tax in it. Only a payment tells how much.
  select case when a.tax_inclusive then coalesce(
    (select 1 - p.tax::numeric / p.total_amount from dodo_internal.sales p
     where p.subscription_id = a.subscription_id and p.tax between 0 and p.total_amount order by p.paid_at desc limit 1),
    (select 1 - p.tax::numeric / p.total_amount from dodo_internal.sales p
     where p.payment_id = any (dodo_internal.payments_of(array[a.subscription_id])) and p.tax between 0 and p.total_amount
     order by p.paid_at desc limit 1)) end
) taxed (net_share)
where a.grants_access;

create view public.monthly_recurring_revenue with (security_invoker) as
select currency, count(*) as subscriptions, round(sum(monthly))::bigint as mrr
from dodo_internal.subscription_worth where is_recurring group by currency;

call dodo_internal.lock_down('public.monthly_recurring_revenue');

-- Each sale in its settlement currency, where that is known. Dodo's lists leave out tax and settlement,
-- and only the whole payment has a `business_id`.
create view dodo_internal.settled_sales with (security_invoker) as
select p.payment_id, timezone('UTC', p.paid_at)::date as day, p.total_amount as paid, upper(p.currency) as paid_in,
  upper(case when settled.is_known then p.settlement_currency else p.currency end) as currency, sale.gross,
  least(sale.gross, greatest(0, case when not settled.is_known then p.tax
    else coalesce(p.settlement_tax, least(round(coalesce(p.tax, 0)::numeric / p.total_amount * sale.gross), sale.gross)::bigint) end)) as tax,
  p.tax is null and p.settlement_tax is null and p.business_id is null as lacks_tax
from dodo_internal.sales p
cross join lateral (select p.settlement_amount is not null and p.settlement_currency is not null) settled (is_known)
cross join lateral (select case when settled.is_known then p.settlement_amount else p.total_amount end) sale (gross);

-- When each chargeback took the money, which is weeks after its dispute was opened. An import does not say when.
create view dodo_internal.chargebacks as
select d.dispute_id, d.payment_id, d.amount, d.currency,
  coalesce(m.happened_at, case when d.event_tiebreak <> '' then d.event_at end, d.created_at, d.event_at) as lost_at
from public.disputes d left join dodo_internal.money_moves m on m.source = 'disputes' and m.id = d.dispute_id
where d.dispute_status = any (dodo_internal.statuses('charged back'));

-- What each refund and chargeback took of its payment's net. Together they take all of it at most.
create view dodo_internal.reversed_sales with (security_invoker) as
select timezone('UTC', undone.at)::date as day, s.currency,
  round((s.gross - s.tax) * least(1, sum(part.share) over so_far)) - round((s.gross - s.tax) * least(1, sum(part.share) over so_far - part.share)) as amount
from (
  select refund_id, payment_id, coalesce(created_at, event_at), coalesce(converted_amount, amount),
    case when converted_amount is null then upper(currency) end, not is_partial, is_partial is not true
  from public.refunds where status = 'succeeded'
  union all
  select dispute_id, payment_id, lost_at, amount, upper(currency), false, true from dodo_internal.chargebacks
) undone (id, payment_id, at, amount, currency, is_whole, is_whole_if_unknown)
join dodo_internal.settled_sales s using (payment_id)
cross join lateral (select greatest(0, coalesce(case
  when undone.is_whole then 1
  when coalesce(undone.currency, s.paid_in) = s.paid_in then undone.amount::numeric / s.paid
  when undone.currency = s.currency then undone.amount::numeric / nullif(s.gross, 0) end, undone.is_whole_if_unknown::integer))) part (share)
window so_far as (partition by s.payment_id order by undone.at, undone.id);

-- Days are in UTC. `net` is `gross` less `tax` and `reversed`.
create view public.billing_daily_revenue with (security_invoker) as
select day, currency, sum(gross) as gross, sum(tax) as tax, sum(reversed) as reversed, sum(gross) - sum(tax) - sum(reversed) as net
from (
  select day, currency, sum(gross) as gross, sum(tax) as tax, 0 as reversed from dodo_internal.settled_sales group by 1, 2
  union all
  select day, currency, 0, 0, amount from dodo_internal.reversed_sales
) moved group by day, currency;

call dodo_internal.lock_down('public.billing_daily_revenue');
grant select on dodo_internal.subscription_worth, dodo_internal.settled_sales, dodo_internal.chargebacks, dodo_internal.reversed_sales to service_role;
