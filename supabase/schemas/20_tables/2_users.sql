-- The app's users and Dodo's customers.

create table public.users (
  supabase_user_id text primary key,
  dodo_customer_id text,
  current_subscription_id text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  deleted_at timestamptz,
  -- The login address at the last checkout or portal visit, and when the token that showed it was issued.
  login_email_digest text,
  login_seen_at timestamptz
);
call dodo_internal.lock_down('public.users');

create table public.customers (
  id uuid not null default gen_random_uuid(),
  dodo_customer_id text primary key,
  email text,
  name text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  event_at timestamptz not null default 'epoch',
  event_tiebreak text collate "C" not null default '',
  is_erased boolean not null default false,
  delivery_id text
);
call dodo_internal.lock_down('public.customers');

create index dodo_users_by_customer on public.users (dodo_customer_id);

-- A customer that the operator took from one user for another. Metadata that names the first, on
-- what the customer had bought by then, means the second.
create table dodo_internal.handovers (
  customer_id text,
  from_user_id text,
  to_user_id text not null,
  handed_at timestamptz not null default now(),
  primary key (customer_id, from_user_id)
);
