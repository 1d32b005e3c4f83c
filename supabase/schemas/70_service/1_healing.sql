-- What the service asks Dodo about by itself.

-- Subscriptions of which Dodo should have told us more by now.
create view dodo_internal.overdue_subscriptions as
select subscription_id from public.subscription_access
where status = 'active' and next_billing_date < now() and on_demand is not true
  -- Indian cards and UPI settle up to 51 hours after the billing date.
  and (not grants_access and not will_renew or next_billing_date < now() - interval '3 days')
union all
select subscription_id from public.subscription_access where status = 'past_due' and access_ends_at < now();

-- Takes overdue and tied subscriptions that no instance has taken within the hour, and then holds
-- that are past their grace. Dodo never ends a hold by itself, so the wait for one is half of its
-- age: a hold of 10 days is asked about again in 5.
create function public.billing_claim_refetches(how_many integer) returns text[]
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
      -- Also one that Dodo did not know, which may have been the fault of the key.
      and not is_erased and (select not grants_access from public.subscription_access a where a.subscription_id = s.subscription_id)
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

-- The first of these events, as many as fit in half a mebibyte and one at least.
create function public.billing_logged_events(webhook_ids text[]) returns json
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  logged text;
  events text[] := '{}';
  bytes bigint := 0;
begin
  for logged in
    select json_build_object('id', e.id, 'webhook_id', webhook_id, 'event_type', event_type, 'data', data,
      'envelope', envelope, 'created_at', created_at)
    from unnest(webhook_ids) with ordinality asked (webhook_id, place) join public.webhook_events e using (webhook_id)
    order by asked.place
  loop
    events := events || logged;
    bytes := bytes + octet_length(logged);
    exit when bytes >= 524288;
  end loop;
  return '[' || array_to_string(events, ',') || ']';
end $$;

revoke all on function public.billing_logged_events from public, anon, authenticated;
grant execute on function public.billing_logged_events to service_role;
