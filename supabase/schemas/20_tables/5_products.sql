-- Dodo's products, as `sync` and `serve` last fetched them. It has no webhook for these.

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
  fetched_at timestamptz not null default now(),
  -- The product's own discount off `price`: 1250 is 12.5%.
  discount_bps integer,
  trial_amount bigint,
  tax_inclusive boolean,
  pay_what_you_want boolean,
  is_usage_based boolean,
  varies_by_country boolean
);
call dodo_internal.lock_down('public.products');
