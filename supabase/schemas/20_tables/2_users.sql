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
  delivery_id text,
  -- The user for whom our checkout made it. It counts for erasure alone.
  claimed_user_id text
);
call dodo_internal.lock_down('public.customers');

-- In the order in which users who share a customer get its purchases.
create index billing_users_by_customer on public.users (dodo_customer_id, (deleted_at is not null), created_at);
create index billing_users_that_are_teams on public.users (supabase_user_id) where starts_with(supabase_user_id, 'team:');
create index billing_customers_by_claim on public.customers (claimed_user_id) where claimed_user_id is not null;

-- Each link that has ended. `why` is `deleted` if the user's row was deleted, `replaced` if they got another
-- customer or none, and `taken` if the operator gave the customer to someone else, with their purchases on it.
create table dodo_internal.ended_links (
  user_id text,
  -- Empty for a deleted user who had no link.
  customer_id text,
  why text check (why in ('deleted', 'replaced', 'taken')),
  -- Who has had the customer since, if anyone.
  passed_to text,
  ended_at timestamptz not null default now(),
  primary key (user_id, customer_id, why)
);
create index ended_links_by_customer on dodo_internal.ended_links (customer_id);
