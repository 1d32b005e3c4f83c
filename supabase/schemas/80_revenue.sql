-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create view public.monthly_recurring_revenue with (security_invoker) as
select currency, count(*) as subscriptions,
       round(sum(recurring_pre_tax_amount::numeric * per_year / 12 / greatest(payment_frequency_count, 1)))::bigint as mrr
from public.subscription_access
join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year)
  on cycles.name = payment_frequency_interval
where status = 'active' and grants_access and on_demand is not true and coalesce(trial_ends_at <= now(), true)
group by currency;

call dodo_internal.lock_down('public.monthly_recurring_revenue');
