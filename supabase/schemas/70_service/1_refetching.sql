-- The subscriptions that the service asks Dodo about by itself.

-- Subscriptions of which Dodo should have told us more by now.
create view dodo_internal.overdue_subscriptions as
select subscription_id from public.subscription_access
where status = 'active' and next_billing_date < now() and on_demand is not true
  -- Indian cards and UPI settle up to 51 hours after the billing date.
  and (not grants_access and not will_renew or next_billing_date < now() - interval '3 days')
union all
select subscription_id from public.subscription_access where status = 'past_due' and access_ends_at < now();

-- When to ask about each subscription that is overdue, in doubt or on hold. None is asked about twice in an hour.
create view dodo_internal.refetches as
select subscription_id, greatest(wanted_at, refetched_at + interval '1 hour') as due_at, is_hold from (
  select subscription_id, null::timestamptz, false, refetched_at from public.subscriptions
  where subscription_id = any (array(table dodo_internal.overdue_subscriptions))
  union all
  select subscription_id, event_at + dodo_internal.api_catches_up_in(), false, refetched_at from public.subscriptions where is_tied
  union all
  -- Once its grace is over. Also one that Dodo did not know, which may have been the fault of the key.
  select subscription_id, (
    select least(case when a.grants_access then a.access_ends_at else now() end, s.on_hold_since + b.on_hold_grace)
    from public.subscription_access a, public.billing_settings b where a.subscription_id = s.subscription_id and b.id
  ), true, refetched_at from public.subscriptions s
  where status = 'on_hold' and coalesce(hold_refetch_at, on_hold_since) <= now() and not is_erased
) wanted (subscription_id, wanted_at, is_hold, refetched_at)
where wanted_at is not null or not is_hold;

-- Takes those that are due, holds last. Dodo never ends a hold by itself, so the wait for one is half
-- of its age: a hold of 10 days is asked about again in 5.
create function public.billing_claim_refetches(how_many integer) returns text[]
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  due text[] := array(select subscription_id from dodo_internal.refetches where due_at <= now() order by is_hold, due_at limit how_many);
begin
  -- Apart, so that a call with nothing to do never waits for the lock.
  if due <> '{}' then
    with claimed as (
      update public.subscriptions
      set refetched_at = now(), hold_refetch_at = case when status = 'on_hold' then
        now() + (now() - greatest(on_hold_since, now() - interval '60 days')) / 2 end
      where subscription_id = any (due) and refetched_at <= now() - interval '1 hour' returning subscription_id)
    select array(select subscription_id from claimed) into due;
  end if;
  return due;
end $$;

revoke all on function public.billing_claim_refetches from public, anon, authenticated;
grant execute on function public.billing_claim_refetches to service_role;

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
        and not dodo_internal.is_card_check(p.*) and p.created_at + (s.next_billing_date - s.previous_billing_date) >= now() - interval '30 days');
end $$;

revoke all on function public.billing_mark_unknown from public, anon, authenticated;
grant execute on function public.billing_mark_unknown to service_role;
