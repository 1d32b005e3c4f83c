-- Dodo's subscriptions. Its data gets no enums or foreign keys: statuses get added, and children
-- arrive first. Money is in the currency's smallest unit.

create table public.subscriptions (
  subscription_id text primary key,
  user_id text references public.users on delete set null,
  status text not null,
  product_id text not null,
  quantity integer,
  currency text,
  recurring_pre_tax_amount bigint,
  tax_inclusive boolean,
  payment_period_interval text,
  payment_frequency_count integer,
  subscription_period_interval text,
  subscription_period_count integer,
  trial_period_days integer,
  created_at timestamptz,
  previous_billing_date timestamptz,
  next_billing_date timestamptz,
  cancel_at_next_billing_date boolean,
  cancelled_at timestamptz,
  past_due_ends_at timestamptz,
  paused_at timestamptz,
  expires_at timestamptz,
  customer_id text not null,
  customer_name text,
  customer_email text,
  discount_id text,
  on_demand boolean,
  billing jsonb,
  addons jsonb,
  scheduled_change jsonb,
  metadata jsonb,
  -- While a charge is failing, or if it was when the subscription was cancelled: since when.
  on_hold_since timestamptz,
  on_hold_times timestamptz[], -- no longer filled
  off_hold_at timestamptz, -- no longer filled
  -- When an instance last asked Dodo about it.
  refetched_at timestamptz not null default 'epoch',
  -- The user whom the metadata named last, and when.
  claimed_user_id text,
  claimed_at timestamptz,
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default '',
  -- The user whom the operator named, when, and the newest claim that this overruled.
  assigned_user_id text,
  assigned_at timestamptz,
  overruled_user_id text,
  overruled_at timestamptz,
  before_hold jsonb, -- no longer filled
  hold_found_at timestamptz, -- no longer filled
  trial_cut_at timestamptz, -- no longer filled
  -- Its newest states disagree and are too close in time, so only Dodo knows which came last.
  is_tied boolean not null default false,
  is_erased boolean not null default false,
  delivery_id text,
  earlier_periods tstzrange[], -- no longer filled
  earlier_periods_seen_at timestamptz[], -- no longer filled
  trial_until timestamptz,
  has_payment_method boolean,
  trial_amount bigint,
  -- Whether one of its payments was undone; and since when that has left its period unpaid.
  has_reversals boolean not null default false,
  charged_back_at timestamptz,
  refunded_at timestamptz,
  -- When to ask Dodo next about a hold that is past its grace.
  hold_refetch_at timestamptz,
  -- When Dodo said that it does not know this long overdue subscription. Any newer word of it clears this.
  unknown_at timestamptz,
  -- The owner, while they have no row in `users` and `user_id` is null.
  departed_user_id text,
  -- When its owner last cancelled it without naming it, and when Dodo last refused an upgrade of it.
  cancel_asked_at timestamptz,
  change_refused_at timestamptz,
  -- What follows from its states. The three lists run in step, newest first.
  paid_periods tstzrange[],
  paid_period_kinds text[],
  paid_period_products text[],
  hold_cause text,
  -- When its owner last asked us to end it at once. Dodo does not say who cancelled.
  owner_cancelled_at timestamptz,
  payment_method_id text,
  -- When the charge for an upgrade last failed, and on which card. Dodo's subscription does not show it.
  declined_at timestamptz,
  declined_payment_method_id text,
  -- A scheduled change that adding seats makes Dodo drop, until it is scheduled again.
  owed_change jsonb
);
call dodo_internal.lock_down('public.subscriptions');

create index dodo_subscriptions_by_user on public.subscriptions (user_id);
create index billing_subscriptions_of_departed on public.subscriptions (departed_user_id) where departed_user_id is not null;
create index billing_subscriptions_by_overruled on public.subscriptions (overruled_user_id) where overruled_user_id is not null;
create index dodo_subscriptions_by_customer on public.subscriptions (customer_id);
-- Only the search for overdue renewals names `on_demand`. If `status = 'active'` were enough to use
-- this, Postgres would read all of it to find one user's rows, until the table is first analyzed.
create index billing_subscriptions_by_due_date on public.subscriptions (next_billing_date) where status = 'active' and on_demand is not true;
create index dodo_subscriptions_in_doubt on public.subscriptions (refetched_at) where status = 'past_due' or is_tied;
create index billing_holds_to_refetch on public.subscriptions ((coalesce(hold_refetch_at, on_hold_since))) where status = 'on_hold';
