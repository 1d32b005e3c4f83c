-- Brings `billing_accounts` up to date and records what changed, in short steps that `serve` takes.

-- Reviews some users together, all or nothing. The app's triggers run inside this, and expect the usual search path.
create function dodo_internal.review(user_ids text[], is_sending boolean) returns setof public.billing_changes
language plpgsql set search_path from current as $$
declare
  noted dodo_internal.reviews[];
  items jsonb[];
  urgent_ids text[];
begin
  -- First, so that a write which the accounts below miss still has its row afterwards.
  with taken as (delete from dodo_internal.reviews r where user_id = any (user_ids) returning r)
  select array_agg(r) into noted from taken;

  with asked as (
    select user_id, bool_or(not is_low_priority and due_at <= now()) as is_urgent,
      bool_or(is_news) filter (where noted_at is not null or due_at <= now()) is false as is_quiet
    from unnest(noted) group by 1
  ), news as (
    select who as user_id, array_agg(item order by part, ordinality) as told from (
      select 1, * from dodo_internal.subscription_news(noted) with ordinality
      union all select 2, * from dodo_internal.trial_news(noted) with ordinality
      union all select 3, * from dodo_internal.money_news(noted) with ordinality
    ) listed (part) where item is not null group by 1
  ), fresh as (
    -- Postgres never runs a full join as a nested loop, which would compare each user with every other.
    select n.*, asked.is_urgent, asked.is_quiet, news.told, stored.tier is not null as has_account,
      n.current_period_ends_at is distinct from stored.current_period_ends_at as has_new_period,
      row(n.tier, n.active, n.needs_payment, n.will_renew, n.access_ends_at)::dodo_internal.account as after,
      row(coalesce(stored.tier, (select free_tier from public.billing_settings where id)), stored.active is true, stored.needs_payment is true,
        stored.will_renew is true, stored.access_ends_at)::dodo_internal.account as before
    from dodo_internal.accounts_now(user_ids) n full join asked using (user_id) full join news using (user_id)
    left join lateral (select * from public.billing_accounts a where a.user_id = n.user_id limit 1) stored on true
  ), written as (
    insert into public.billing_accounts (user_id, tier, active, needs_payment, will_renew, access_ends_at, current_period_ends_at)
    select user_id, (after).*, current_period_ends_at from fresh
    where case when has_account then before is distinct from after or has_new_period else has_had_something end
    on conflict (user_id) do update set (tier, active, needs_payment, will_renew, access_ends_at, current_period_ends_at, updated_at)
      = (excluded.tier, excluded.active, excluded.needs_payment, excluded.will_renew, excluded.access_ends_at, excluded.current_period_ends_at, now())
  ), booked as (
    insert into dodo_internal.reviews (user_id, due_at, noted_at) select user_id, due_at, null from fresh where due_at is not null
  )
  select array_agg(item || jsonb_build_object('user_id', user_id, 'before', before, 'after', after, 'is_urgent', is_urgent) order by place),
    array_agg(user_id) filter (where is_urgent and is_sending) into items, urgent_ids
  from fresh, unnest(case when (before).tier <> (after).tier and is_quiet is not true then array['{"type": "tier.changed"}'::jsonb] end || told)
    with ordinality listed (item, place);

  -- The new notices wait behind these.
  update public.billing_changes set is_low_priority = false
  where user_id = any (urgent_ids) and next_attempt_at is not null and is_low_priority and attempts = 0;
  -- In a statement of its own, so that the app's triggers on the accounts have run.
  return query
  insert into public.billing_changes (user_id, type, data, next_attempt_at, is_low_priority)
  select item ->> 'user_id', item ->> 'type', item - '{type, is_urgent}'::text[], case when is_sending then now() end, item -> 'is_urgent' <> 'true'
  from unnest(items) item returning *;
end $$;

-- Asks for a review of those of the next accounts that are out of date, or that the clock will change.
create procedure dodo_internal.continue_full_review()
language plpgsql set search_path = '' as $$
declare
  newest dodo_internal.full_reviews;
  user_ids text[];
begin
  select * into newest from dodo_internal.full_reviews order by id desc limit 1;
  if not found then
    return;
  end if;
  -- Any other row means an edit that came during this review, so it starts again.
  delete from dodo_internal.full_reviews where id < newest.id;
  if found then
    newest.reached_user_id := '';
  end if;
  user_ids := array(select user_id from public.billing_accounts where user_id > newest.reached_user_id order by user_id limit 500);
  insert into dodo_internal.reviews (user_id, is_low_priority, is_news)
  select n.user_id, true, null from dodo_internal.accounts_now(user_ids) n join public.billing_accounts a using (user_id)
  where n.due_at is not null or (n.tier, n.active, n.needs_payment, n.will_renew, n.access_ends_at, n.current_period_ends_at)
    is distinct from (a.tier, a.active, a.needs_payment, a.will_renew, a.access_ends_at, a.current_period_ends_at);
  if cardinality(user_ids) < 500 then
    delete from dodo_internal.full_reviews where id = newest.id;
  else
    update dodo_internal.full_reviews set reached_user_id = user_ids[500] where id = newest.id;
  end if;
end $$;

-- Null if no review is asked for.
create function dodo_internal.next_review_at() returns timestamptz
language plpgsql stable set search_path = '' as $$
begin
  return least(
    (select due_at from dodo_internal.reviews where not is_low_priority order by due_at limit 1),
    (select due_at from dodo_internal.reviews where is_low_priority order by due_at limit 1),
    (select now() from dodo_internal.full_reviews order by id limit 1));
end $$;

-- One step. It returns the changes, the users whose review failed, and the seconds until there is more to do.
-- `is_sending` says whether the service has somewhere to send notices.
create function public.billing_review(is_sending boolean) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' set lock_timeout = '250ms' as $$
declare
  most constant integer := 500;
  ends_at constant timestamptz := clock_timestamp() + interval '500 milliseconds';
  due text[];
  -- A small group first, since a trigger of the app's may be slow.
  size integer := 20;
  alone text[];
  members text[];
  began_at timestamptz;
  changes json[] := '{}';
  failed text[] := '{}';
begin
  -- One step at a time keeps each user's changes in order.
  if not pg_try_advisory_xact_lock(hashtextextended('dodo_internal.reviews', 0)) then
    return json_build_object('changes', changes, 'failed', failed, 'wait', 0.3);
  elsif not exists (select from public.billing_settings where id) then
    return json_build_object('changes', changes, 'failed', failed, 'wait', 3600);
  end if;
  -- Or the app's deferred constraint would fail the step for everyone.
  set constraints all immediate;
  due := array(select user_id from dodo_internal.reviews where not is_low_priority and due_at <= now() order by due_at limit most);
  -- In steps of their own, so that a retry that hangs keeps no fresh change from being committed.
  if due = '{}' then
    due := array(select user_id from dodo_internal.reviews where is_low_priority and due_at <= now() order by due_at limit most);
    if cardinality(due) < most then
      call dodo_internal.continue_full_review();
    end if;
  end if;
  alone := array(select user_id from dodo_internal.reviews where user_id = any (due) and goes_alone group by user_id order by min(due_at));
  due := array(select id from unnest(due) with ordinality listed (id, place) where id <> all (alone) group by id order by min(place));

  -- Each attempt takes a subtransaction, and Postgres slows down past 64.
  for attempt in 1..60 loop
    if due <> '{}' then
      select due[:size], due[size + 1:] into members, due;
    else
      select alone[:1], alone[2:] into members, alone;
    end if;
    exit when members = '{}' or attempt > 1 and clock_timestamp() > ends_at;
    began_at := clock_timestamp();
    begin
      changes := changes || array(
        select json_build_object('id', id, 'user_id', user_id, 'type', type, 'tier', data #> '{after,tier}') from dodo_internal.review(members, is_sending));
      -- As many as fit in the time that is left, at that pace.
      size := least(most, 1 + cardinality(members) * greatest(date_part('epoch', ends_at - clock_timestamp()), 0)
        / greatest(date_part('epoch', clock_timestamp() - began_at), 0.001));
    exception when others or query_canceled or assert_failure then
      if cardinality(members) > 1 then
        update dodo_internal.reviews set goes_alone = true where user_id = any (members);
        alone := alone || members;
        continue;
      end if;
      -- The wait grows from 5 seconds to an hour, with how long it has been failing and how long it took.
      update dodo_internal.reviews
      set error_message = left(sqlerrm, 500), is_low_priority = true, goes_alone = true, failing_since = coalesce(failing_since, now()),
          due_at = clock_timestamp() + least(interval '1 hour',
            interval '5 seconds' + (now() - coalesce(failing_since, now())) / 10 + (clock_timestamp() - began_at) * 20)
      where user_id = members[1];
      failed := failed || members;
    end;
  end loop;

  return json_build_object('changes', changes, 'failed', failed, 'wait', date_part('epoch', least(dodo_internal.next_review_at(), now() + interval '1 hour') - now()));
end $$;

revoke all on function public.billing_review from public, anon, authenticated;
grant execute on function public.billing_review to service_role;
