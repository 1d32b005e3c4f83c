-- Collects a subscription's periods from events in any order, and finds its trial among them.

create function dodo_internal.merge_periods(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := merged.earlier_periods;
  times timestamptz[] := merged.earlier_periods_seen_at;
  own_start timestamptz := case when merged.status = 'active' then lower(dodo_internal.billed_period(merged)) end;
begin
  if incoming.status = 'active' then
    periods := periods || dodo_internal.billed_period(incoming);
    times := times || incoming.event_at;
  end if;
  -- An edit by hand corrects the dates, and so leaves no period behind.
  if stored.status = 'active' and (incoming.status, incoming.event_at, incoming.event_tiebreak)
    <> (stored.status, stored.event_at, stored.event_tiebreak)
  then
    periods := periods || dodo_internal.billed_period(stored);
    times := times || stored.event_at;
  end if;

  with told as (
    select period, seen_at, min(lower(period)) over (
      order by seen_at desc, upper(period) desc, lower(period) desc rows between unbounded preceding and 1 preceding) as retold_from
    from unnest(periods, times) seen (period, seen_at) where period is not null
  ), standing as (
    -- A newer event's period replaces any that starts at the same time or later: 1 to 22 May, a trial
    -- that was extended, replaces 1 to 8 May.
    select period, seen_at, row_number() over (order by lower(period) desc) as place, count(*) over () as total,
           max(lower(period)) over () as last_start
    from told where lower(period) < coalesce(retold_from, 'infinity')
  )
  select array_agg(period order by place), array_agg(seen_at order by place)
  into merged.earlier_periods, merged.earlier_periods_seen_at
  from standing
  -- The rules need only the recent ones, and the first two for the trial.
  where lower(period) < coalesce(own_start, 'infinity')
    and (place <= 6 or upper(period) > last_start - interval '2160 hours' or place > total - 2);
  return merged;
end $$;

-- Dodo has no trial status. A trial is the first period, however far its end is moved, until
-- another one starts.
create function dodo_internal.merge_trial(merged public.subscriptions, trial_days integer)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := dodo_internal.paid_periods(merged);
  oldest tstzrange := periods[cardinality(periods)];
  ends_at timestamptz := merged.created_at + least(trial_days, 100000) * interval '24 hours';
  is_trial boolean := lower(oldest) < coalesce(merged.trial_cut_at, 'infinity') and (
    lower(oldest) <= merged.created_at + interval '1 minute'
    or lower(oldest) < ends_at and upper(oldest) between ends_at - interval '1 hour' and ends_at + interval '1 hour');
  charged_from timestamptz;
begin
  if is_trial then
    charged_from := lower(periods[cardinality(periods) - 1]);
    ends_at := coalesce(upper(oldest), ends_at);
  elsif merged.on_hold_since is null or merged.earlier_periods is not null then
    -- No event of the trial itself is here, so the earliest sign of a charge counts.
    charged_from := least(merged.trial_cut_at, lower(oldest));
  else
    charged_from := merged.trial_cut_at;
  end if;
  merged.trial_cut_at := case when charged_from < ends_at - interval '1 hour' then charged_from end;
  merged.trial_until := case when merged.trial_period_days > 0 and merged.created_at is not null then least(charged_from, ends_at) end;
  return merged;
end $$;
