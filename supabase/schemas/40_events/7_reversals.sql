-- What a chargeback or a full refund leaves unpaid. It is kept on the subscription, so that a read
-- looks at no payment.

create function dodo_internal.merge_reversals(merged public.subscriptions) returns public.subscriptions
language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := merged.paid_periods;
  payment_ids text[] := dodo_internal.payments_of(array[merged.subscription_id]);
begin
  with paid as (
    select coalesce(created_at, undone_at) as paid_at, total_amount, upper(currency) as currency, undone_by, undone_at
    from public.payment_history where payment_id = any (payment_ids) and status = 'succeeded' and not is_card_check
  ), later_periods as (
    -- A period's payment may be made up to three days before it starts, but is nearer to it than to the one before.
    select place, lower(period) as starts_at, merged.paid_period_kinds[place] <> 'restart' as is_renewal,
           lower(period) - least(interval '72 hours',
             coalesce(lower(period) - lower(periods[place + 1]), upper(period) - lower(period)) / 2) as paid_from
    from unnest(periods) with ordinality listed (period, place)
    where lower(period) > coalesce(merged.created_at, '-infinity')
  ), for_this_period as (
    -- Once seats were added, only the first payment pays for the period itself. The later ones are for those seats.
    select * from paid where total_amount > 0 and paid_at >= all (select paid_from from later_periods where place = 1)
    order by paid_at, total_amount limit (
      select 1 from dodo_internal.subscription_states h
      where h.subscription_id = merged.subscription_id and h.starts_at = merged.previous_billing_date
        and h.product_id = merged.product_id and h.quantity < merged.quantity limit 1)
  )
  select exists (select from paid where undone_by is not null), (
    select min(undone_at) from paid lost
    where undone_by = 'chargeback'
      and not exists (select from later_periods where is_renewal and lost.paid_at < paid_from and starts_at <= lost.undone_at)
      and not exists (select from paid where total_amount > 0 and paid_at > lost.undone_at)
  ), (
    -- Unless as much was paid again, as by a duplicate charge.
    select min(undone_at) from for_this_period refunded
    where undone_by = 'refund' and not exists (
      select from for_this_period
      where undone_by is null and (total_amount >= refunded.total_amount or currency <> refunded.currency))
  ) into merged.has_reversals, merged.charged_back_at, merged.refunded_at;
  return merged;
end $$;

-- Has merge_reversals look at a payment's subscriptions again, if any of their payments is or was undone.
create procedure dodo_internal.review_subscriptions(paid public.payments)
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  to_review text[] := array(
    select subscription_id from public.subscriptions
    where subscription_id = any (paid.subscription_id || array(select jsonb_path_query(paid.subscription_ids, '$[*]') #>> '{}'))
      and (has_reversals or (select undone_by is not null from public.payment_history where payment_id = paid.payment_id)));
begin
  if to_review <> '{}' then
    update public.subscriptions set has_reversals = true where subscription_id = any (to_review);
  end if;
end $$;

create function dodo_internal.review_payment() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if tg_op = 'DELETE' or tg_op = 'UPDATE' and (old.subscription_id, old.subscription_ids) is distinct from (new.subscription_id, new.subscription_ids) then
    call dodo_internal.review_subscriptions(old);
  end if;
  if new.subscription_id is not null or new.subscription_ids <> '[]' then
    call dodo_internal.review_subscriptions(new);
  end if;
  return null;
end $$;

create function dodo_internal.review_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  paid public.payments;
begin
  for paid in select * from public.payments where payment_id in (old.payment_id, new.payment_id) loop
    call dodo_internal.review_subscriptions(paid);
  end loop;
  return null;
end $$;

create trigger dodo_review after insert or update or delete on public.payments for each row
  execute function dodo_internal.review_payment();
create trigger dodo_review after insert or update or delete on public.refunds for each row
  execute function dodo_internal.review_reversal();
create trigger dodo_review after insert or update or delete on public.disputes for each row
  execute function dodo_internal.review_reversal();
