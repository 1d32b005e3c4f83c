-- Which periods of a subscription were paid for. A trial counts as one.

-- The period that a row's own dates show, paid or not.
create function dodo_internal.billed_period(s public.subscriptions) returns tstzrange
language plpgsql immutable set search_path = '' as $$
declare
  starts_at timestamptz := coalesce(s.previous_billing_date, s.created_at);
begin
  return case when isfinite(starts_at) then
    tstzrange(starts_at, case when isfinite(s.next_billing_date) then greatest(s.next_billing_date, starts_at) end, '[]') end;
end $$;

-- Newest first. Dodo may move the dates on for a charge that then fails, so those of a hold prove nothing.
create function dodo_internal.paid_periods(s public.subscriptions) returns tstzrange[]
language plpgsql stable set search_path = '' as $$
declare
  billed tstzrange := dodo_internal.billed_period(s);
  periods tstzrange[] := s.earlier_periods;
  failed_at timestamptz := coalesce(s.on_hold_since, case when s.status = any (dodo_internal.statuses('hold')) then s.event_at end);
  duration interval;
begin
  if billed is null then
    return periods;
  elsif failed_at is null then
    while lower(periods[1]) >= lower(billed) loop
      periods := periods[2:];
    end loop;
    return billed || periods;
  end if;

  -- A charge takes up to three days to fail. One that failed that soon was the billed period's own,
  -- unless it was for another plan. A first period's would have ended the subscription.
  duration := upper(billed) - lower(billed);
  if failed_at < lower(billed) + least(interval '72 hours', duration / 2) and lower(billed) > s.created_at + interval '1 minute' then
    if lower(periods[1]) = lower(billed) and s.before_hold ->> 'product_id' = s.product_id then
      periods := nullif(periods[2:], '{}');
    end if;
    return coalesce(periods, array[tstzrange(greatest(s.created_at, lower(billed) - duration), lower(billed), '[]')]);
  end if;
  -- Never seen active, as when an import found it on hold.
  return coalesce(periods, array[tstzrange(least(lower(billed), failed_at), least(upper(billed), failed_at), '[]')]);
end $$;

-- Whether a period cut the one before it short, as an upgrade does. Otherwise it renewed it.
create function dodo_internal.is_restart(period tstzrange, previous tstzrange) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return coalesce(lower(period) < upper(previous) - interval '1 hour', false);
end $$;

grant execute on function dodo_internal.billed_period, dodo_internal.paid_periods to service_role;
