-- Brings `billing_accounts` up to date and records what changed, in short steps that `serve` takes.

-- The app's triggers run inside this, and expect the usual search path.
create function dodo_internal.review(who text, is_sending boolean) returns setof public.billing_changes
language plpgsql set search_path from current as $$
declare
  noted dodo_internal.reviews[];
  fresh record;
  before jsonb;
  after jsonb;
  is_urgent boolean;
  first_noted_at timestamptz;
  news jsonb[];
begin
  -- First, so that a write which the account below misses still has its row afterwards.
  with taken as (delete from dodo_internal.reviews r where user_id = who returning r.*)
  select array_agg((taken.*)::dodo_internal.reviews), bool_or(not is_low_priority and due_at <= now()), min(noted_at)
  into noted, is_urgent, first_noted_at from taken;

  select * into strict fresh from dodo_internal.accounts_now(array[who]);
  after := to_jsonb(fresh) - '{user_id, has_had_something, due_at}'::text[];
  select (select jsonb_object_agg(field, to_jsonb(a.*) -> field) from jsonb_object_keys(after) field) into before
  from public.billing_accounts a where a.user_id = who;
  if before <> after or before is null and fresh.has_had_something then
    insert into public.billing_accounts (user_id, tier, active, needs_payment, will_renew, access_ends_at)
    values (who, fresh.tier, fresh.active, fresh.needs_payment, fresh.will_renew, fresh.access_ends_at)
    on conflict (user_id) do update set (tier, active, needs_payment, will_renew, access_ends_at, updated_at)
      = (excluded.tier, excluded.active, excluded.needs_payment, excluded.will_renew, excluded.access_ends_at, now());
  end if;
  if fresh.due_at is not null then
    insert into dodo_internal.reviews (user_id, due_at, noted_at) values (who, fresh.due_at, null);
  end if;

  before := coalesce(before, jsonb_build_object('tier', (select free_tier from public.billing_settings where id),
    'active', false, 'needs_payment', false, 'will_renew', false, 'access_ends_at', null));
  if before -> 'tier' <> after -> 'tier' then
    news := array['{"type": "tier.changed"}'::jsonb];
  end if;
  news := news || array(select dodo_internal.subscription_news(who, noted))
    || array(select item from dodo_internal.money_news(who, coalesce(first_noted_at, now()) - interval '72 hours') item where item is not null);
  if news = '{}' then
    return;
  end if;

  if is_urgent and is_sending then
    -- The new notices wait behind these.
    update public.billing_changes set is_low_priority = false
    where user_id = who and next_attempt_at is not null and is_low_priority and attempts = 0;
  end if;
  return query
  insert into public.billing_changes (user_id, type, data, next_attempt_at, is_low_priority)
  select who, item ->> 'type', item - 'type' || jsonb_build_object('user_id', who, 'before', before, 'after', after),
         case when is_sending then now() end, is_urgent is not true
  from unnest(news) with ordinality listed (item, place) order by place returning *;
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
  insert into dodo_internal.reviews (user_id, is_low_priority)
  select n.user_id, true from dodo_internal.accounts_now(user_ids) n join public.billing_accounts a using (user_id)
  where n.due_at is not null or (n.tier, n.active, n.needs_payment, n.will_renew, n.access_ends_at)
    is distinct from (a.tier, a.active, a.needs_payment, a.will_renew, a.access_ends_at);
  if cardinality(user_ids) < 500 then
    delete from dodo_internal.full_reviews where id = newest.id;
  else
    update dodo_internal.full_reviews set reached_user_id = user_ids[500] where id = newest.id;
  end if;
end $$;

-- One step. It returns the changes, the users whose review failed, and the seconds until there is more to do.
-- `is_sending` says whether the service has somewhere to send notices.
create function public.billing_review(is_sending boolean) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' set lock_timeout = '250ms' as $$
declare
  -- Each user takes a subtransaction, and Postgres slows down past 64.
  most constant integer := 60;
  due text[];
  who text;
  began_at timestamptz;
  changes json[] := '{}';
  failed text[] := '{}';
begin
  -- One step at a time keeps each user's changes in order.
  if not pg_try_advisory_xact_lock(hashtextextended('dodo_internal.reviews', 0)) or not exists (select from public.billing_settings where id) then
    return json_build_object('changes', changes, 'failed', failed, 'wait', 0.3);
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

  for who in select id from unnest(due) with ordinality listed (id, place) group by id order by min(place) loop
    began_at := clock_timestamp();
    begin
      changes := changes || array(
        select json_build_object('id', id, 'user_id', user_id, 'type', type, 'tier', data #> '{after,tier}') from dodo_internal.review(who, is_sending));
    exception when others or query_canceled or assert_failure then
      -- The wait grows from 5 seconds to an hour, with how long it has been failing and how long it took.
      update dodo_internal.reviews
      set error_message = left(sqlerrm, 500), is_low_priority = true, failing_since = coalesce(failing_since, now()),
          due_at = clock_timestamp() + least(interval '1 hour',
            interval '5 seconds' + (now() - coalesce(failing_since, now())) / 10 + (clock_timestamp() - began_at) * 20)
      where user_id = who;
      failed := failed || who;
    end;
    exit when clock_timestamp() > now() + interval '500 milliseconds';
  end loop;

  return json_build_object('changes', changes, 'failed', failed, 'wait', date_part('epoch', least(
    (select due_at from dodo_internal.reviews where not is_low_priority order by due_at limit 1),
    (select due_at from dodo_internal.reviews where is_low_priority order by due_at limit 1),
    (select now() from dodo_internal.full_reviews order by id limit 1), now() + interval '1 hour') - now()));
end $$;

revoke all on function public.billing_review from public, anon, authenticated;
grant execute on function public.billing_review to service_role;
