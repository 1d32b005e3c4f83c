-- The one call that an idle service makes.

-- `due_in` has the seconds until each kind of background work is due, 0 if it is due now. It leaves
-- out what is not due within a day. An event is tried `max_attempts` times at most.
create function public.billing_due_work(max_attempts integer) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  return json_build_object('unsent_notices', public.billing_count_notices(), 'due_in', (
    select coalesce(json_object_agg(job, date_part('epoch', greatest(due_at, now()) - now())), '{}') from (values
      ('reviews', (select dodo_internal.next_review_at() from public.billing_settings where id)),
      ('notices', least(
        (select next_attempt_at from dodo_internal.sendable_notices where is_low_priority order by 1 limit 1),
        (select next_attempt_at from dodo_internal.sendable_notices where not is_low_priority order by 1 limit 1))),
      ('events', (select next_attempt_at from public.webhook_events where not processed and attempts < max_attempts order by 1 limit 1)),
      ('refetches', (select min(r.due_at) from dodo_internal.refetches r)),
      ('errands', (select min(e.due_at) from dodo_internal.errands e)),
      ('erasures', (select min(next_attempt_at) from public.erasures where completed_at is null)),
      -- A price that is only stale waits for a request that needs it.
      ('prices', (select now() from dodo_internal.sold_products where fetched_at is null limit 1))
    ) jobs (job, due_at) where due_at < now() + interval '1 day'));
end $$;

revoke all on function public.billing_due_work from public, anon, authenticated;
grant execute on function public.billing_due_work to service_role;
