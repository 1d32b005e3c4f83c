-- The app's users and the mirror of Dodo's objects. Money is in the currency's smallest unit.
-- Dodo's data gets no enums or foreign keys: statuses get added, and children arrive first.
--
-- (event_at, event_tiebreak) is the version of a row. The tiebreak is empty unless a webhook wrote it.
-- (claimed_user_id, claimed_at) is the user whom a purchase's metadata named last, and when.

create table dodo_internal.users (
  supabase_user_id text primary key,
  dodo_customer_id text,
  current_subscription_id text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  deleted_at timestamptz
);
call dodo_internal.install('users');

create table dodo_internal.customers (
  id uuid not null default gen_random_uuid(),
  dodo_customer_id text primary key,
  email text,
  name text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default ''
);
call dodo_internal.install('customers');

create table dodo_internal.subscriptions (
  subscription_id text primary key,
  user_id text,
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
  -- While on hold: every on-hold event since the last other one (off_hold_at), and the first of them.
  on_hold_since timestamptz,
  on_hold_times timestamptz[],
  off_hold_at timestamptz,
  -- When an instance last asked Dodo about an overdue renewal.
  refetched_at timestamptz not null default 'epoch',
  claimed_user_id text,
  claimed_at timestamptz,
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default ''
);
call dodo_internal.install('subscriptions');

create table dodo_internal.payments (
  payment_id text primary key,
  user_id text,
  status text,
  subscription_id text,
  subscription_ids jsonb,
  product_cart jsonb,
  total_amount bigint,
  tax bigint,
  currency text,
  settlement_amount bigint,
  settlement_tax bigint,
  settlement_currency text,
  refund_status text,
  refunds jsonb,
  disputes jsonb,
  payment_method text,
  payment_method_type text,
  card_issuing_country text,
  card_last_four text,
  card_network text,
  card_type text,
  error_code text,
  error_message text,
  customer_id text not null,
  customer_name text,
  customer_email text,
  business_id text,
  brand_id text,
  discount_id text,
  payment_link text,
  invoice_url text,
  digital_product_delivered boolean,
  billing jsonb,
  metadata jsonb,
  webhook_data jsonb,
  created_at timestamptz,
  updated_at timestamptz,
  claimed_user_id text,
  claimed_at timestamptz,
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default ''
);
call dodo_internal.install('payments');

create table public.refunds (
  refund_id text primary key,
  payment_id text not null,
  status text not null,
  amount bigint,
  currency text,
  is_partial boolean,
  reason text,
  customer_id text,
  business_id text,
  brand_id text,
  metadata jsonb,
  created_at timestamptz,
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default ''
);
call dodo_internal.lock_down('public.refunds');

create table public.disputes (
  dispute_id text primary key,
  payment_id text not null,
  dispute_status text not null,
  dispute_stage text,
  amount bigint,
  currency text,
  is_resolved_by_rdr boolean,
  remarks text,
  business_id text,
  created_at timestamptz,
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default ''
);
call dodo_internal.lock_down('public.disputes');

create index dodo_users_by_customer on public.users (dodo_customer_id);
create index dodo_subscriptions_by_user on public.subscriptions (user_id);
create index dodo_subscriptions_by_customer on public.subscriptions (customer_id);
create index dodo_subscriptions_by_due_date on public.subscriptions (next_billing_date) where status = 'active';
create index dodo_payments_by_user on public.payments (user_id, created_at);
create index dodo_payments_by_customer on public.payments (customer_id);
create index dodo_payments_by_subscription on public.payments (subscription_id) where subscription_id is not null;
create index dodo_one_time_payments_by_user on public.payments (user_id) where subscription_id is null;
create index dodo_refunds_by_payment on public.refunds (payment_id);
create index dodo_disputes_by_payment on public.disputes (payment_id);
