-- The tables and columns of schema version 2. It only adds, so the rules of version 1 go on working.

-- A tier that nobody paid for: a gift, staff, or a trial with no card. A null `ends_at` is for good.
create table public.manual_grants (
  user_id text not null,
  tier text not null references public.tiers on update cascade,
  ends_at timestamptz,
  note text,
  created_at timestamptz not null default now(),
  id uuid primary key default gen_random_uuid()
);
create index dodo_manual_grants_by_user on public.manual_grants (user_id);
create index dodo_manual_grants_by_tier on public.manual_grants (tier);
call dodo_internal.lock_down('public.manual_grants');

alter table public.users
  add login_email_digest text,
  add login_seen_at timestamptz;

alter table public.customers
  add is_erased boolean not null default false;

-- A customer that the operator took from one user for another. Metadata that names the first, on
-- what the customer had bought by then, means the second.
create table dodo_internal.handovers (
  customer_id text,
  from_user_id text,
  to_user_id text not null,
  handed_at timestamptz not null default now(),
  primary key (customer_id, from_user_id)
);

alter table public.subscriptions
  add assigned_user_id text,
  add assigned_at timestamptz,
  add overruled_user_id text,
  add overruled_at timestamptz,
  add before_hold jsonb,
  add hold_found_at timestamptz,
  add trial_cut_at timestamptz,
  add is_tied boolean not null default false,
  add is_erased boolean not null default false;
create index dodo_subscriptions_in_doubt on public.subscriptions (refetched_at) where status = 'past_due' or is_tied;

alter table public.payments
  add assigned_user_id text,
  add assigned_at timestamptz,
  add overruled_user_id text,
  add overruled_at timestamptz,
  add is_erased boolean not null default false;
create index dodo_carts_by_user on public.payments (user_id) where product_cart is not null;

create table public.products (
  product_id text primary key,
  -- `listed`, `archived`, or `unknown` for a product of ours that Dodo does not have.
  status text not null default 'listed',
  name text,
  is_recurring boolean,
  price bigint,
  currency text,
  "interval" text,
  interval_count integer,
  trial_period_days integer,
  fetched_at timestamptz not null default now()
);
call dodo_internal.lock_down('public.products');

create table public.erasures (
  user_id text primary key,
  -- As they were at the request, since the app may delete its `users` row right after it.
  linked_customer_id text,
  customer_ids text[] not null default '{}',
  requested_at timestamptz not null default now(),
  -- When the details went here, and when Dodo had nothing left either.
  erased_at timestamptz,
  completed_at timestamptz,
  attempts integer not null default 0,
  next_attempt_at timestamptz not null default now(),
  error_message text
);
create index dodo_erasures_to_do on public.erasures (next_attempt_at) where completed_at is null;
call dodo_internal.lock_down('public.erasures');

-- Whom an event is about. A dispute names only its payment.
create index dodo_events_by_subject on public.webhook_events (
  (left(coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id', data ->> 'payment_id'), 255)));

alter table public.billing_settings alter unmapped_tier drop not null;

notify pgrst, 'reload schema';
