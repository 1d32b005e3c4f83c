-- Reads a subscription's states, oldest first, and works out its paid periods, its hold and its trial.

-- `kind` is how it began: first, renewal, restart (over an hour early, as after an upgrade) or
-- recovery (after a hold or a pause). `charged_at` is its start, or its last change of plan.
create type dodo_internal.paid_period as (
  span tstzrange, kind text, product_id text, quantity integer, amount bigint, charged_at timestamptz, trial_period_days integer);

-- Dodo has no trial status. A trial is the first period, however far its end is moved, until another starts.
create function dodo_internal.trial_end(periods dodo_internal.paid_period[], created_at timestamptz, trial_days integer)
returns timestamptz language plpgsql stable set search_path = '' as $$
declare
  oldest dodo_internal.paid_period := periods[cardinality(periods)];
  ends_at timestamptz := created_at + least(trial_days, 100000) * interval '24 hours';
begin
  if created_at is null then
    return null;
  elsif lower(oldest.span) <= created_at + interval '1 minute'
    or lower(oldest.span) < ends_at and upper(oldest.span) between ends_at - interval '1 hour' and ends_at + interval '1 hour'
  then
    return least(coalesce(upper(oldest.span), ends_at), lower(periods[cardinality(periods) - 1].span));
  end if;
  -- No state of the trial itself is here, so it ended by the first charge that we saw.
  return least(ends_at, case when oldest.charged_at is not null then lower(oldest.span) end);
end $$;

-- The three lists are of its paid periods, newest first. A hold is an unbroken run of `past_due` and `on_hold`, and a cancel keeps it.
-- `hold_cause` is the charge that failed: a renewal, a change (in a period that was paid for), the
-- first purchase, or a comeback (from a pause, say).
create function dodo_internal.read_history(states dodo_internal.subscription_states[], created_at timestamptz,
  out spans tstzrange[], out kinds text[], out products text[], out held_since timestamptz, out hold_cause text, out trial_ends_at timestamptz)
language plpgsql stable set search_path = '' as $$
declare
  hold constant text[] := dodo_internal.statuses('hold');
  state dodo_internal.subscription_states;
  previous dodo_internal.subscription_states;
  periods dodo_internal.paid_period[];
  latest dodo_internal.paid_period;
  before_last_charge dodo_internal.paid_period[];
  active_product_id text;
  is_same_plan boolean;
  may_fail_until timestamptz;
  has_failed boolean;
  is_recovering boolean;
begin
  for place in 1..cardinality(states) loop
    previous := state;
    state := states[place];
    latest := periods[1];
    is_same_plan := (state.product_id, state.quantity, state.amount) is not distinct from (latest.product_id, latest.quantity, latest.amount);
    -- Dodo may show a new period or plan as `active` up to three days before its charge fails.
    may_fail_until := case when latest.charged_at > created_at + interval '1 minute' then
      latest.charged_at + least(interval '72 hours', (upper(latest.span) - lower(latest.span)) / 2) end;
    -- An import that shows a hold after its cancel only lags.
    if state.status <> all (hold || '{cancelled}') or state.status = any (hold) and previous.status = 'cancelled' and state.event_tiebreak <> '' then
      held_since := null;
      hold_cause := null;
    end if;

    if state.status = any (hold) and held_since is null then
      -- The API does not say when a hold began. Most begin when a charge falls due.
      select coalesce(max(greatest(due, previous.event_at)), nullif(state.event_at, 'epoch')) into held_since
      from unnest(array[state.starts_at, state.ends_at]) due
      where state.event_tiebreak = '' and due <= state.event_at and due > coalesce(previous.event_at - interval '72 hours', '-infinity');
      has_failed := held_since < may_fail_until and (is_same_plan or state.starts_at < lower(latest.span));
      periods := case when has_failed then before_last_charge else periods end;
      hold_cause := coalesce(hold_cause, case
        when previous.status in ('pending', 'failed') then 'purchase'
        when previous.status <> 'active' then 'comeback'
        when held_since < upper(periods[1].span) - interval '1 hour' and periods[1].product_id is not null
          and (has_failed or not is_same_plan or state.starts_at > lower(latest.span) + interval '1 hour') then 'change'
        else 'renewal' end);

    -- The newest state's dates count whatever its status, since the events of a renewal may be lost.
    elsif isfinite(state.starts_at) and (state.status = 'active' or place = cardinality(states) and hold_cause is null) then
      if not is_same_plan or state.starts_at is distinct from lower(latest.span) then
        -- A plan and then its dates, in two events, are one charge.
        before_last_charge := case when is_same_plan and state.starts_at < may_fail_until then before_last_charge else periods end;
        latest.charged_at := case when state.starts_at = lower(latest.span) then state.event_at else state.starts_at end;
      end if;
      -- It replaces any period that starts at the same time or later, as when a trial is extended.
      while lower(periods[1].span) >= state.starts_at loop
        periods := periods[2:];
      end loop;
      periods := (tstzrange(state.starts_at, state.ends_at, '[]'), case
        when state.starts_at = lower(latest.span) then latest.kind
        when state.starts_at < upper(periods[1].span) - interval '1 hour' then 'restart'
        when periods[1].kind is null and state.starts_at <= created_at + interval '1 minute' then 'first'
        when is_recovering then 'recovery' else 'renewal' end,
        state.product_id, state.quantity, state.amount, latest.charged_at, state.trial_period_days)::dodo_internal.paid_period || periods;
    end if;
    is_recovering := state.status = any (hold || '{paused}') or is_recovering and state.ends_at <= state.event_at;
    active_product_id := case when state.status = 'active' then state.product_id else active_product_id end;
  end loop;

  -- It is on hold and we saw no paid period, as when an import finds it so. Take the one that led up to the hold.
  if periods is null and isfinite(state.starts_at) then
    periods := array[(case
      when state.starts_at > created_at + interval '1 minute'
        and held_since < state.starts_at + least(interval '72 hours', (state.ends_at - state.starts_at) / 2)
      then tstzrange(greatest(created_at, state.starts_at - (state.ends_at - state.starts_at)), state.starts_at, '[]')
      else tstzrange(least(state.starts_at, held_since), least(state.ends_at, held_since), '[]') end,
      'renewal', coalesce(active_product_id, state.product_id), state.quantity, null, null, null)::dodo_internal.paid_period];
  end if;
  foreach latest in array coalesce(periods, '{}') loop
    spans := spans || latest.span;
    kinds := kinds || latest.kind;
    products := products || latest.product_id;
  end loop;
  if greatest(state.trial_period_days, latest.trial_period_days) > 0 then
    trial_ends_at := dodo_internal.trial_end(periods, created_at, greatest(state.trial_period_days, latest.trial_period_days));
  end if;
end $$;
