-- The span of time whose spends count against an allowance. It follows from the winning grant and
-- the clock, so nothing grants or resets an allowance.

-- The window that holds `moment`, of those that count from `anchor`. Without one they go by the
-- calendar, whose weeks start on Monday.
create function dodo_internal.clock_window(period text, anchor timestamptz, moment timestamptz) returns tstzrange
language plpgsql immutable set search_path = '' as $$
declare
  origin timestamp := coalesce(case when isfinite(anchor) then anchor at time zone 'UTC' end, '2001-01-01');
  here timestamp := moment at time zone 'UTC';
  step interval := case period when 'day' then interval '1 day' when 'week' then interval '7 days' else interval '1 month' end;
  steps integer := case period
    when 'month' then (date_part('year', here) - date_part('year', origin)) * 12 + date_part('month', here) - date_part('month', origin)
    else floor(date_part('epoch', here - origin) / date_part('epoch', step)) end;
begin
  -- Always counted from the origin, so that the 31st comes back after February.
  if origin + steps * step > here then
    steps := steps - 1;
  end if;
  return tstzrange((origin + steps * step) at time zone 'UTC', (origin + (steps + 1) * step) at time zone 'UTC');
end $$;

-- A stretch shorter than this is no window of its own, and joins its neighbour.
create function dodo_internal.half_window(period text) returns interval
language plpgsql immutable set search_path = '' as $$
begin
  return case period when 'day' then interval '12 hours' when 'week' then interval '84 hours' else interval '360 hours' end;
end $$;

-- The same within a paid period: from its start, with the last window ending where it does. Once it
-- is over they count from its end, as while a renewal is late.
create function dodo_internal.paid_window(period text, paid tstzrange, moment timestamptz) returns tstzrange
language plpgsql stable set search_path = '' as $$
declare
  in_last_window timestamptz := greatest(lower(paid), coalesce(upper(paid) - dodo_internal.half_window(period), 'infinity'));
  span tstzrange;
begin
  if moment >= upper(paid) then
    return dodo_internal.clock_window(period, upper(paid), moment);
  end if;
  span := dodo_internal.clock_window(period, lower(paid), least(moment, in_last_window));
  return case when upper(span) > in_last_window then tstzrange(lower(span), upper(paid)) else span end;
end $$;

-- The window that counts now. After restarts, `carried_from` has the start of each window that was
-- cut short, newest first, and `carried_shares` the share of it that was still to run.
-- An upgrade on 16 June, in a period from 1 June, gives 1 June and 0.5.
create function dodo_internal.current_window(period text, winner public.active_grants,
  out starts_at timestamptz, out resets_at timestamptz, out carried_from timestamptz[], out carried_shares numeric[])
language plpgsql stable set search_path = '' as $$
declare
  paid tstzrange[] := winner.paid_periods;
  place integer := 1;
  began_at timestamptz := case when winner.subscription_id is not null and winner.created_at <= now() then winner.created_at end;
  -- A failed charge buys no new window, but a day's allowance goes on through the grace.
  is_frozen boolean := winner.needs_payment and period <> 'day';
  span tstzrange;
  starts timestamptz[];
  cut_at timestamptz;
  kind text;
begin
  if winner.source = 'pass' then
    -- Each pass is a paid period of its own. The winner may be one that has not begun.
    select dodo_internal.paid_window(period, tstzrange(t.ends_at - least(t.seconds, 1e11) * interval '1 second', t.ends_at), now()) into span
    from public.active_grants g join dodo_internal.bought_terms t on (t.payment_id, t.product_id) = (g.payment_id, g.product_id)
    where g.user_id = winner.user_id and g.tier = winner.tier and g.source = 'pass' order by t.ends_at limit 1;
    starts_at := least(lower(span), now());
    resets_at := upper(span);
    return;
  elsif paid is null or (period in ('day', winner.payment_frequency_interval)
    or period = 'month' and winner.payment_frequency_interval = 'year') is not true
  then
    -- It does not fit the billing cycle, as weeks do not fit a month, or nothing is billed.
    span := dodo_internal.clock_window(period,
      case when winner.subscription_id is not null then date_trunc('second', coalesce(winner.trial_ends_at, winner.created_at)) end, now());
    starts_at := greatest(lower(span), date_trunc('second', began_at));
    resets_at := upper(span);
    return;
  end if;

  while lower(paid[place]) > now() and place < cardinality(paid) loop
    place := place + 1;
  end loop;
  span := dodo_internal.paid_window(period, paid[place],
    least(now(), case when is_frozen then upper(paid[place]) - interval '1 microsecond' end));
  starts := array[greatest(lower(span), began_at)];
  resets_at := case
    when lower(paid[place - 1]) <= upper(paid[place]) then least(upper(span), lower(paid[place - 1]))
    when is_frozen and upper(span) >= upper(paid[place]) then null
    else upper(span) end;

  -- A period's first window takes over from the window that was running when it began.
  while lower(span) = lower(paid[place]) and place < cardinality(paid) loop
    cut_at := lower(paid[place]);
    kind := winner.paid_period_kinds[place];
    place := place + 1;
    span := dodo_internal.paid_window(period, paid[place], cut_at);
    -- A late renewal: that window was this one's allowance already.
    if kind = 'renewal' and cut_at > upper(paid[place]) and cut_at - lower(span) < dodo_internal.half_window(period) then
      starts[cardinality(starts)] := lower(span);
    end if;
    exit when kind <> 'restart' or lower(paid[place]) < winner.trial_ends_at and coalesce(winner.trial_amount, 0) = 0;
    starts := starts || lower(span);
    carried_shares := carried_shares
      || trunc(extract(epoch from upper(span) - cut_at) / extract(epoch from upper(span) - lower(span)), 12);
  end loop;
  starts_at := starts[1];
  carried_from := nullif(starts[2:], '{}');
end $$;

-- A trial that began while its tier was paid for only makes up for those days, as when a user comes
-- back after a cancel. This gives the subscription that was paid for, or else null.
create function dodo_internal.made_up_for(trial public.active_grants) returns public.active_grants
language plpgsql stable set search_path = '' as $$
declare
  earlier public.active_grants := trial;
begin
  select a.created_at, a.trial_ends_at, a.paid_periods, a.paid_period_kinds, a.payment_frequency_interval, a.trial_amount, true
  into earlier.created_at, earlier.trial_ends_at, earlier.paid_periods, earlier.paid_period_kinds, earlier.payment_frequency_interval,
       earlier.trial_amount, earlier.needs_payment
  from public.subscription_access a
  where a.user_id = trial.user_id and a.tier = trial.tier and a.created_at < trial.created_at and a.access_ends_at > trial.created_at
  order by a.access_ends_at desc limit 1;
  return case when found then earlier end;
end $$;

-- Whether no paid period has followed its trial yet, as while the first charge is late or failing. Dodo's dates differ
-- by seconds, so a period that starts just before the trial's end is paid, unless it is the very first.
create function dodo_internal.is_unpaid_trial(given public.active_grants) returns boolean
language sql stable set search_path = ''
return coalesce(lower(given.paid_periods[1]) < greatest(given.trial_ends_at - interval '1 hour', least(given.trial_ends_at, given.created_at + interval '1 minute'))
  and given.trial_ends_at is not null, given.trial_ends_at > now(), false);
