-- What the app is told. Both tables can lag a little, so no rule reads them.

create table public.billing_accounts (
  user_id text primary key,
  tier text not null,
  active boolean not null,
  needs_payment boolean not null,
  will_renew boolean not null,
  access_ends_at timestamptz,
  updated_at timestamptz not null default now(),
  -- The next billing date of the subscription that is shown. No notice tells of it.
  current_period_ends_at timestamptz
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
  -- False for the first import of an old purchase. It keeps a change of tier quiet, unless another row says true.
  is_news boolean default true,
  -- The review of its group failed, perhaps because of this user.
  goes_alone boolean not null default false,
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
  -- It was not told, since it seemed old.
  was_skipped boolean not null default false,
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
