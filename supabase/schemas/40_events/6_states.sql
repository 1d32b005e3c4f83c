-- Stores a subscription's states, and keeps on its row what follows from them, so that reads need none.

-- The states that the rules need, oldest first: those of the first two periods, for the trial, and of
-- the last six periods or 90 days. So an old daily plan costs no more than a young one.
create function dodo_internal.states_before(newest dodo_internal.subscription_states) returns dodo_internal.subscription_states[]
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan
-- So that `distinct` follows the key, and stops early.
set enable_seqscan = off set enable_hashagg = off set enable_sort = off set jit = off as $$
begin
  return array(
    with own as not materialized (
      select * from dodo_internal.subscription_states where subscription_id = newest.subscription_id
    ), starts as not materialized (
      select starts_at from own where status = 'active' and starts_at < newest.starts_at
    ), recent (since) as (
      select least(coalesce((select distinct * from starts order by 1 desc offset 4 limit 1), '-infinity'), newest.starts_at - interval '2160 hours')
    )
    select (s.*)::dodo_internal.subscription_states from (
      select * from own where starts_at >= (table recent)
      union all
      select * from own where starts_at <= least((table recent) - interval '1 microsecond', (select distinct * from starts order by 1 offset 1 limit 1))) s
    -- A replay, or an edit that leaves the status, stands in for the stored copy.
    where (event_at, event_tiebreak, status) <> (newest.event_at, newest.event_tiebreak, newest.status)
    order by event_at, event_tiebreak);
end $$;

-- An import that only repeats the import before it and the state after it adds nothing, and each `sync` would leave one.
create function dodo_internal.keep_state(older dodo_internal.subscription_states, newest dodo_internal.subscription_states) returns boolean
language plpgsql set search_path = '' as $$
begin
  insert into dodo_internal.subscription_states select older.*
  where older.event_tiebreak <> '' or dodo_internal.states_differ(older, newest) or (
    select event_tiebreak <> '' or dodo_internal.states_differ(older, s) from dodo_internal.subscription_states s
    where subscription_id = older.subscription_id and starts_at = older.starts_at and event_at < older.event_at
    order by event_at desc, event_tiebreak desc limit 1) is not false
  on conflict do nothing;
  return found;
end $$;

-- `stored` is null for a new row. An edit by hand keeps the row's version, and holds until the next event.
create function dodo_internal.merge_history(merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql set search_path = '' as $$
declare
  newest dodo_internal.subscription_states := dodo_internal.state_of(merged);
  is_edit boolean := (incoming.event_at, incoming.event_tiebreak) = (coalesce(stored.event_at, 'epoch'), coalesce(stored.event_tiebreak, ''));
  states dodo_internal.subscription_states[];
  history record;
begin
  if stored.subscription_id is not null then
    if (incoming.event_at, incoming.event_tiebreak) < (stored.event_at, stored.event_tiebreak) then
      if not dodo_internal.keep_state(dodo_internal.state_of(incoming), newest) then
        return merged;
      end if;
    elsif not is_edit or (merged.status, merged.product_id) <> (stored.status, stored.product_id) then
      perform dodo_internal.keep_state(dodo_internal.state_of(stored), newest);
    elsif (dodo_internal.state_of(stored), stored.created_at, stored.on_hold_since) is not distinct from (newest, merged.created_at, merged.on_hold_since) then
      return merged;
    end if;
    states := dodo_internal.states_before(newest);
    merged.is_tied := dodo_internal.is_in_doubt(states || newest);
    merged.refetched_at := case when merged.is_tied then 'epoch' else merged.refetched_at end;
  elsif merged.status = 'active' and merged.trial_period_days = 0 and merged.on_hold_since is null
    and newest.starts_at <= merged.created_at + interval '1 minute'
  then
    -- A plain first purchase has one period and nothing to work out. This spares a tenth of its cost.
    merged.paid_periods := array[tstzrange(newest.starts_at, newest.ends_at, '[]')];
    merged.paid_period_kinds := '{first}';
    merged.paid_period_products := array[merged.product_id];
    return merged;
  end if;

  if is_edit then
    newest.event_at := coalesce(merged.on_hold_since, now());
    newest.event_tiebreak := 'edit';
  end if;
  history := dodo_internal.read_history(states || newest, merged.created_at);
  merged.hold_cause := history.hold_cause;
  merged.on_hold_since := case when history.hold_cause is null then null when is_edit then newest.event_at
    else coalesce(history.held_since, stored.on_hold_since) end;
  merged.hold_refetch_at := case when history.hold_cause is not null then merged.hold_refetch_at end;
  merged.trial_until := history.trial_ends_at;
  merged.paid_periods := history.spans;
  merged.paid_period_kinds := history.kinds;
  merged.paid_period_products := history.products;
  return merged;
end $$;
