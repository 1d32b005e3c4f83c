-- Dodo's payments, and the refunds and disputes of them.

create table public.payments (
  payment_id text primary key,
  user_id text references public.users on delete set null,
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
  is_erased boolean not null default false,
  delivery_id text,
  -- The owner, while they have no row in `users` and `user_id` is null.
  departed_user_id text,
  is_update_payment_method boolean,
  charge_type text
);
call dodo_internal.lock_down('public.payments');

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
  event_tiebreak text collate "C" not null default '',
  delivery_id text,
  -- For a refund in another currency: its value in the payment's. Only the operator writes it, so it outlasts `sync`.
  converted_amount bigint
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
  event_tiebreak text collate "C" not null default '',
  delivery_id text
);
call dodo_internal.lock_down('public.disputes');

create index dodo_payments_by_user on public.payments (user_id, created_at);
create index billing_payments_of_departed on public.payments (departed_user_id) where departed_user_id is not null;
create index billing_payments_by_overruled on public.payments (overruled_user_id) where overruled_user_id is not null;
create index dodo_payments_by_customer on public.payments (customer_id);
create index dodo_payments_by_subscription on public.payments (subscription_id) where subscription_id is not null;
create index billing_payments_by_subscriptions on public.payments using gin (subscription_ids)
  where subscription_ids <> '[]' and (subscription_id is null or subscription_ids -> 1 is not null);
-- Not partial: before an `analyze`, Postgres would read a partial index whole to find one user's payments.
create index billing_payments_by_day on public.payments ((timezone('UTC', coalesce(created_at, event_at))::date));
create index dodo_carts_by_user on public.payments (user_id) where product_cart is not null;
create index dodo_refunds_by_payment on public.refunds (payment_id);
create index dodo_disputes_by_payment on public.disputes (payment_id);

-- How long a payment bought a product of `plans` for, as that stood when it was first granted.
create table dodo_internal.bought_terms (
  payment_id text references public.payments on delete cascade on update cascade,
  product_id text,
  -- Null is for life.
  seconds numeric,
  -- Of a pass, after those of its tier that its owner bought before it.
  ends_at timestamptz,
  primary key (payment_id, product_id)
);
