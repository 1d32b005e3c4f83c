-- What the app is told in schema version 3. supabase/schemas has it by topic.

call dodo_internal.lock_everything();
drop procedure dodo_internal.lock_everything;

create table public.billing_accounts (
  user_id text primary key,
  tier text not null,
  active boolean not null,
  needs_payment boolean not null,
  will_renew boolean not null,
  access_ends_at timestamptz,
  updated_at timestamptz not null default now()
);
call dodo_internal.lock_down('public.billing_accounts');
grant select on public.billing_accounts to authenticated;
create policy dodo_read_own on public.billing_accounts for select to authenticated
  using (user_id = (select dodo_internal.caller_id()));

-- Not beside its table, where `drizzle-kit push` would try to drop it whatever its filter says.
create sequence dodo_internal.change_ids;

-- The history, and the outbox. One user's ids rise in the order of their changes.
create table public.billing_changes (
  id bigint primary key default nextval('dodo_internal.change_ids'),
  user_id text not null,
  type text not null,
  data jsonb not null,
  created_at timestamptz not null default now(),
  -- Null unless its notice waits to be sent.
  next_attempt_at timestamptz,
  attempts integer not null default 0,
  retry_until timestamptz not null default now() + interval '72 hours',
  sent_at timestamptz,
  error_message text,
  -- A retry, or one of the many that an edit of plans sets off. It waits for the others.
  is_low_priority boolean not null default false
);
call dodo_internal.lock_down('public.billing_changes');
create index billing_changes_by_user on public.billing_changes (user_id, id);
create index billing_changes_to_send on public.billing_changes (is_low_priority, next_attempt_at) where next_attempt_at is not null;
create index billing_changes_given_up on public.billing_changes (id) where next_attempt_at is null and error_message is not null;

-- Each row asks for a look at a user's account, at once or when something runs out. Writers only
-- add rows, so they never wait for a review.
create table dodo_internal.reviews (
  user_id text,
  id bigint generated always as identity,
  due_at timestamptz not null default now(),
  is_low_priority boolean not null default false,
  -- When the write that asks for it was made. Null if it is for the clock.
  noted_at timestamptz default now(),
  -- How that write left a subscription, so that a hold which is over by the review is still told. Null is neither.
  subscription_id text,
  is_failing boolean,
  is_cancelling boolean,
  failing_since timestamptz,
  error_message text,
  primary key (user_id, id)
);
create index reviews_by_due_time on dodo_internal.reviews (is_low_priority, due_at);

-- A look at every account, after an edit that may concern any. Only the newest row counts.
create table dodo_internal.full_reviews (
  id bigint generated always as identity primary key,
  reached_user_id text not null default ''
);

-- What the app was told about a subscription, and is not to be told twice.
create table dodo_internal.announced (
  subscription_id text,
  type text,
  primary key (subscription_id, type)
);

-- A payment, refund or dispute that has moved money. It is announced once its payment has an owner.
create table dodo_internal.money_moves (
  source text,
  id text,
  payment_id text not null,
  happened_at timestamptz not null,
  is_announced boolean not null default false,
  primary key (source, id)
);
create index money_moves_to_announce on dodo_internal.money_moves (payment_id) where not is_announced;

-- One row: money that moved before this was the business of whatever the app had then. A new
-- database had nothing, so there a webhook that Dodo has been retrying is news all the same.
create table dodo_internal.announcing (
  since timestamptz primary key default now(),
  was_database_new boolean not null
);

-- A first purchase that is declined is no failure of a payment that was owed.
create function dodo_internal.note_subscriptions() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id, subscription_id, is_failing, is_cancelling)
  select s.user_id, case when not s.is_erased then s.subscription_id end,
    case when s.status = 'active' then false
         when s.status = any (dodo_internal.statuses('hold')) and (s.before_hold ->> 'status' in ('pending', 'failed')) is not true then true end,
    case when s.status = any (dodo_internal.statuses('open')) then s.cancel_at_next_billing_date is true
         when s.status = 'cancelled' and s.cancel_at_next_billing_date and s.next_billing_date > now() then true end
  from new_rows s where s.user_id is not null;
  return null;
end $$;

create trigger dodo_note_inserted after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();
create trigger dodo_note_updated after update on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();

create function dodo_internal.note_owners() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id)
  select owner from unnest(array[old.user_id, nullif(new.user_id, old.user_id)]) owner where owner is not null;
  return null;
end $$;

create trigger dodo_note_moved after update on public.subscriptions for each row
  when (old.user_id is distinct from new.user_id) execute function dodo_internal.note_owners();
create trigger dodo_note_deleted after delete on public.subscriptions for each row execute function dodo_internal.note_owners();
create trigger dodo_note after insert or update or delete on public.payments for each row execute function dodo_internal.note_owners();
create trigger dodo_note after insert or update or delete on public.manual_grants for each row execute function dodo_internal.note_owners();

create function dodo_internal.note_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into dodo_internal.reviews (user_id)
  select user_id from public.payments where payment_id in (old.payment_id, new.payment_id) and user_id is not null;
  return null;
end $$;

create trigger dodo_note after insert or update or delete on public.refunds for each row execute function dodo_internal.note_reversal();
create trigger dodo_note after insert or update or delete on public.disputes for each row execute function dodo_internal.note_reversal();

-- An import is dated to when it was read, so it goes by `created_at`.
create function dodo_internal.note_money() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  happened_at timestamptz := case when new.event_tiebreak = '' then new.created_at else new.event_at end;
  had_moved boolean;
  own_id text := new.payment_id;
begin
  if tg_table_name = 'disputes' then
    had_moved := old.dispute_status = any (dodo_internal.statuses('charged back'));
    own_id := new.dispute_id;
  else
    had_moved := old.status = 'succeeded';
  end if;
  if tg_table_name = 'refunds' then
    own_id := new.refund_id;
  end if;
  if had_moved is not true and happened_at > now() - interval '72 hours' and not exists (
    select from dodo_internal.announcing where happened_at < since and (new.event_tiebreak = '' or not was_database_new))
  then
    insert into dodo_internal.money_moves values (tg_table_name, own_id, new.payment_id, happened_at) on conflict do nothing;
  end if;
  return null;
end $$;

create trigger dodo_note_money after insert or update on public.payments for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.refunds for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.disputes for each row
  when (new.dispute_status = any (dodo_internal.statuses('charged back'))) execute function dodo_internal.note_money();

create function dodo_internal.note_everyone() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  -- Whether a product recurs matters only if it buys a tier.
  if tg_table_name = 'products' then
    if new.is_recurring is not distinct from old.is_recurring
      or not exists (select from public.plans where product_id = coalesce(new.product_id, old.product_id))
    then
      return null;
    end if;
  end if;
  insert into dodo_internal.full_reviews default values;
  return null;
end $$;

create trigger dodo_note after insert or update or delete or truncate on public.plans execute function dodo_internal.note_everyone();
create trigger dodo_note after update of name, rank on public.tiers execute function dodo_internal.note_everyone();
create trigger dodo_note after insert or update on public.billing_settings execute function dodo_internal.note_everyone();
create trigger dodo_note after insert or update or delete on public.products for each row execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.subscriptions execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.payments execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.manual_grants execute function dodo_internal.note_everyone();

-- `due_at` is when the clock alone next changes something.
create function dodo_internal.accounts_now(user_ids text[]) returns table (
  user_id text, tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz,
  has_had_something boolean, due_at timestamptz)
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select a.user_id, a.tier, a.active, (a.subscription ->> 'needs_payment' = 'true') is true, (a.subscription ->> 'will_renew' = 'true') is true,
    case when a.active then nullif(granted.tier_ends_at, 'infinity') else (a.subscription ->> 'access_ends_at')::timestamptz end,
    a.active or exists (select from public.subscriptions s where s.user_id = a.user_id and s.status not in ('pending', 'failed'))
      or exists (select from public.payments p where p.user_id = a.user_id and p.status = 'succeeded')
      or exists (select from public.manual_grants g where g.user_id = a.user_id),
    nullif(granted.due_at, 'infinity')
  from public.billing_access($1) a
  cross join lateral (
    select max(coalesce(g.ends_at, 'infinity')) filter (where g.tier = a.tier) as tier_ends_at,
      least(min(g.ends_at), min(g.trial_ends_at - interval '72 hours') filter (where g.trial_ends_at - interval '72 hours' > now())) as due_at
    from public.active_grants g where g.user_id = a.user_id
  ) granted;
end $$;

create view dodo_internal.ending_trials as
select user_id, subscription_id, trial_ends_at from public.subscription_access
where status = 'active' and grants_access and not cancel_at_next_billing_date and trial_ends_at - interval '72 hours' <= now() and trial_ends_at > now();

-- Each of these gives changes as `{type, …}`, and marks them as told.

-- Turns how each write left a subscription into what began or ended.
create function dodo_internal.subscription_news(who text, noted dodo_internal.reviews[]) returns setof jsonb
language plpgsql set search_path = '' as $$
declare
  state record;
begin
  for state in
    select r.subscription_id, told.* from unnest(noted) r, lateral (
      values (r.is_failing, 'payment.needed', 'payment.recovered'), (r.is_cancelling, 'cancel.scheduled', 'cancel.withdrawn')
    ) told (holds, began, ended)
    -- Not one that has changed hands since, and not another app's.
    where told.holds is not null and r.subscription_id = any (array(select a.subscription_id from public.subscription_access a where a.user_id = who))
    order by r.id, told.began desc
  loop
    if state.holds then
      insert into dodo_internal.announced values (state.subscription_id, state.began) on conflict do nothing;
    else
      delete from dodo_internal.announced where subscription_id = state.subscription_id and type = state.began;
    end if;
    if found then
      return next jsonb_build_object('type', case when state.holds then state.began else state.ended end, 'subscription_id', state.subscription_id);
    end if;
  end loop;

  for state in select * from dodo_internal.ending_trials where user_id = who loop
    insert into dodo_internal.announced values (state.subscription_id, 'trial.ending') on conflict do nothing;
    if found then
      return next jsonb_build_object('type', 'trial.ending', 'subscription_id', state.subscription_id, 'trial_ends_at', state.trial_ends_at);
    end if;
  end loop;
end $$;

-- `since` keeps a payment quiet that found its owner only days later.
create function dodo_internal.money_news(who text, since timestamptz) returns setof jsonb
language plpgsql set search_path = '' as $$
begin
  return query
  with told as (
    update dodo_internal.money_moves m set is_announced = true from public.payments p
    where p.user_id = $1 and m.payment_id = p.payment_id and not m.is_announced and m.happened_at > $2
      and p.status = 'succeeded' and p.total_amount > 0
      -- With no unmapped_tier, other apps sell from the same Dodo account.
      and ((select unmapped_tier is not null from public.billing_settings b where b.id)
        or exists (select from public.subscription_access a where a.user_id = $1 and (a.subscription_id = p.subscription_id or p.subscription_ids ? a.subscription_id))
        or exists (select from dodo_internal.sold_products s where p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', s.product_id))))
    returning m.source, m.id, m.happened_at, p.payment_id, p.subscription_id, p.total_amount, p.currency
  )
  select jsonb_build_object('payment_id', t.payment_id, 'subscription_id', t.subscription_id) || case t.source
    when 'payments' then jsonb_build_object('type', 'payment.succeeded', 'amount', t.total_amount, 'currency', t.currency)
    when 'refunds' then (
      select jsonb_build_object('type', 'payment.reversed', 'refund_id', t.id, 'currency', coalesce(r.currency, t.currency),
        'amount', coalesce(r.amount, case when r.is_partial is not true then t.total_amount end))
      from public.refunds r where r.refund_id = t.id)
    else (
      select jsonb_build_object('type', 'payment.reversed', 'dispute_id', t.id, 'amount', coalesce(d.amount, t.total_amount),
        'currency', coalesce(case when d.amount is not null then d.currency end, t.currency))
      from public.disputes d where d.dispute_id = t.id) end
  from told t order by t.source <> 'payments', t.happened_at, t.id;
end $$;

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

-- Records how the last attempts went, then leases up to `how_many` more. `outcomes` has an `id` for
-- each, and an `error` unless it was taken. It also returns the seconds until the next is due.
create function public.billing_claim_notices(outcomes jsonb, how_many integer) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' as $$
declare
  sent_to text[];
  outcome record;
  retried public.billing_changes;
  is_low boolean;
  notices json[] := '{}';
begin
  -- One caller at a time, so that no notice is leased twice.
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal.notices', 0));
  with sent as (
    update public.billing_changes set sent_at = now(), next_attempt_at = null, error_message = null
    where id = any (array(select id from jsonb_to_recordset(outcomes) o (id bigint, error text) where error is null)) returning user_id
  )
  select array_agg(user_id) into sent_to from sent;
  -- Those that were put off behind one, which the operator then sent early.
  update public.billing_changes set next_attempt_at = now() where user_id = any (sent_to) and next_attempt_at > now() and attempts = 0;

  for outcome in select * from jsonb_to_recordset(outcomes) o (id bigint, error text) where error is not null loop
    update public.billing_changes
    set error_message = outcome.error, is_low_priority = true, next_attempt_at = case when retry_until > now() then
      now() + least(interval '5 seconds' * 2 ^ least(attempts - 1, 16), interval '6 hours') end
    where id = outcome.id and next_attempt_at is not null returning * into retried;
    -- Those behind it need not be looked at until then.
    update public.billing_changes set next_attempt_at = retried.next_attempt_at where id = any (array(
      select id from public.billing_changes
      where user_id = retried.user_id and id > retried.id and next_attempt_at < retried.next_attempt_at for update skip locked));
  end loop;

  foreach is_low in array array[false, true] loop
    with leased as (
      -- The lease outlasts the service's wait for a reply.
      update public.billing_changes set attempts = attempts + 1, next_attempt_at = now() + interval '20 seconds'
      where id = any (array(
        select id from public.billing_changes c
        where is_low_priority = is_low and next_attempt_at <= now() and id = (
          select id from public.billing_changes oldest
          where oldest.user_id = c.user_id and oldest.next_attempt_at is not null order by oldest.id limit 1)
        -- Some of the service's places stay free for fresh notices, however many retries hang.
        order by next_attempt_at limit greatest(how_many - cardinality(notices) - case when is_low then 16 else 0 end, 0) for update skip locked))
      returning id, type, data, created_at
    )
    select notices || array_agg(to_json(leased.*)) into notices from leased;
  end loop;

  return json_build_object('notices', notices, 'wait', date_part('epoch', least(now() + interval '1 hour', (
    select min((select min(next_attempt_at) from public.billing_changes where is_low_priority = low and next_attempt_at > now()))
    from unnest(array[false, true]) low)) - now()));
end $$;

create view dodo_internal.unsent_notices as
select 'waiting' as state, id, user_id, error_message, created_at from public.billing_changes where next_attempt_at is not null
union all
select 'given up', id, user_id, error_message, created_at from public.billing_changes where next_attempt_at is null and error_message is not null;

create function public.billing_count_notices() returns json
language sql stable security definer set search_path = '' set jit = off
return (
  select json_build_object('waiting', count(*) filter (where state = 'waiting'), 'given_up', count(*) filter (where state = 'given up'))
  from dodo_internal.unsent_notices);

revoke all on function public.billing_claim_notices, public.billing_count_notices from public, anon, authenticated;
grant execute on function public.billing_claim_notices, public.billing_count_notices to service_role;

insert into dodo_internal.announcing (was_database_new)
select not exists (select from public.subscriptions union all select from public.payments);

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
