-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create view public.monthly_recurring_revenue with (security_invoker) as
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
    where p.payment_id = any (dodo_internal.payments_of(array[a.subscription_id]))
      and p.status = 'succeeded' and p.total_amount > 0 and not dodo_internal.is_card_check(p.*) and p.tax between 0 and p.total_amount
    order by p.created_at desc nulls last limit 1) end
) taxed (net_share)
where a.status = 'active' and a.grants_access and a.on_demand is not true and coalesce(a.trial_ends_at <= now(), true)
group by a.currency;

call dodo_internal.lock_down('public.monthly_recurring_revenue');
