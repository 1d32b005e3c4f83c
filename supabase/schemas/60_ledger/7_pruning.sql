-- Deletes some spends from before `cutoff`, and returns how many. It keeps 32 days for any window
-- of the calendar, and whatever a longer window still counts, as in a hold or after restarts.
-- Credits stay, since their keys must hold for good.

create function dodo_internal.needed_from(who text) returns timestamptz
language plpgsql stable cost 10000 set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off as $$
begin
  -- Any of their subscriptions may yet win.
  return coalesce((
    select min(least(counted.starts_at, counted.carried_from[cardinality(counted.carried_from)]))
    from public.active_grants g, unnest(array['week', 'month']) period, dodo_internal.current_window(period, g) counted
    where g.user_id = who and g.source = 'subscription'), 'infinity');
end $$;

create function public.billing_prune_ledger(cutoff timestamptz) returns bigint
language sql security definer set search_path = '' set jit = off as $$
  with deleted as (
    delete from public.ledger_entries where ctid = any (array(
      select e.ctid from public.ledger_entries e
      where e.kind = 'spend' and e.created_at < least(cutoff, now() - interval '32 days')
        and (e.from_allowance = 0 or e.created_at < dodo_internal.needed_from(e.user_id))
      limit 20000))
    returning 1)
  select count(*) from deleted
$$;

revoke all on function public.billing_prune_ledger from public, anon, authenticated;
grant execute on function public.billing_prune_ledger to service_role;
