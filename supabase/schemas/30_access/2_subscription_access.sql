-- What a subscription grants, and until when. It reads the clock, so nothing stored can go stale.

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
       bought.tier, t.rank,
       s.status in ('active', 'past_due') as is_running,
       s.status = any (dodo_internal.statuses('open')) and not s.is_erased and s.unknown_at is null as is_open,
       access.until > now() as grants_access,
       nullif(nullif(access.until, 'infinity'), '-infinity') as access_ends_at,
       planned.trial_ends_at, s.on_demand, s.customer_id, s.scheduled_change,
       s.status = any (dodo_internal.statuses('hold')) as needs_payment,
       s.status = 'active' and planned.ends_at is null and s.unknown_at is null and s.cancel_at_next_billing_date is not true
         and not card.is_lacking as will_renew,
       s.has_payment_method, s.tax_inclusive,
       case when s.charged_back_at is not null then 'chargeback' when refund.ends_at is not null then 'refund' end as undone_by,
       s.paid_periods, s.trial_amount, card.is_lacking as lacks_card, s.paid_period_kinds, s.paid_period_products
from public.subscriptions s
-- A change of plan whose charge failed leaves the user what they had paid for.
left join public.plans p on p.product_id = case when s.hold_cause = 'change' then s.paid_period_products[1] else s.product_id end
left join (select * from public.billing_settings where id limit 1) settings on true
cross join lateral (
  select case when s.hold_cause <> 'change' and s.paid_period_products[1] <> s.product_id
    then dodo_internal.lower_tier(s.product_id, s.paid_period_products[1]) else coalesce(p.tier, settings.unmapped_tier) end
) bought (tier)
-- A left join costs nothing in a query that reads no rank.
left join public.tiers t on t.name = bought.tier
cross join lateral (
  select
    -- A row that was last written under schema version 2 has no trial_until.
    coalesce(s.trial_until, case when s.trial_period_days > 0 then
      least(s.trial_cut_at, s.created_at + least(s.trial_period_days, 100000) * interval '24 hours') end) as trial_ends_at,
    -- A scheduled cancel, or the end of its term if that falls in this cycle. Dodo's dates differ by seconds.
    least(case when s.cancel_at_next_billing_date then s.next_billing_date end,
      case when s.expires_at - interval '1 hour' between coalesce(s.previous_billing_date, '-infinity') and s.next_billing_date
        then s.expires_at end) as ends_at
) planned
cross join lateral (select (not s.has_payment_method and planned.trial_ends_at >= s.next_billing_date) is true) card (is_lacking)
cross join lateral (select case when settings.refund_ends_access then s.refunded_at end) refund (ends_at)
cross join lateral (select case when s.hold_cause = 'change' then upper(s.paid_periods[1]) end) still_paid (until)
cross join lateral (
  select least(s.charged_back_at, refund.ends_at, s.unknown_at, coalesce(case
    when s.is_erased then null
    when s.status = 'active' then coalesce(planned.ends_at, 'infinity')
    when s.status = 'cancelled' and s.cancel_at_next_billing_date then
      coalesce(still_paid.until, least(s.next_billing_date, case when s.hold_cause is not null then upper(s.paid_periods[1]) end))
    -- The owner's cancel keeps what was paid for, and the merchant's does not.
    when s.status = 'cancelled' and s.owner_cancelled_at >= coalesce(s.cancelled_at - interval '5 minutes', '-infinity') then still_paid.until
    -- A hold never grants more than the user had before it.
    when s.paused_at is not null or s.hold_cause in ('purchase', 'comeback') then null
    -- Dodo's API leaves the deadline out, and its longest grace is 30 days.
    when s.status = 'past_due' then greatest(still_paid.until,
      coalesce(s.past_due_ends_at, least(coalesce(s.on_hold_since, nullif(s.event_at, 'epoch')), s.next_billing_date) + interval '720 hours'))
    when s.status = 'on_hold' then greatest(still_paid.until, s.on_hold_since + settings.on_hold_grace)
  end, '-infinity')) as until
) access
-- With no unmapped_tier, a product that is not a plan is another app's, and has no row here.
where bought.tier is not null;

call dodo_internal.lock_down('public.subscription_access');
