-- The tables and columns of schema version 2. It only adds, so the rules of version 1 go on working.

-- A running service takes its locks in any order. Taking all of ours or none keeps a step from
-- deadlocking with it halfway. The last step drops this.
create procedure dodo_internal.lock_everything()
language plpgsql set search_path = '' set lock_timeout = '300ms' as $$
begin
  for attempt in 1..200 loop
    begin
      lock table public.active_grants, public.subscription_access, public.payment_history, public.monthly_recurring_revenue,
        public.users, public.customers, public.webhook_events;
      return;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(random() / 10);
    end;
  end loop;
  raise exception 'A long transaction holds the billing tables. This step changed nothing; push again once it has ended.';
end $$;

revoke all on procedure dodo_internal.lock_everything from public;
call dodo_internal.lock_everything();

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
  add is_erased boolean not null default false,
  add delivery_id text;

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
  add is_erased boolean not null default false,
  add delivery_id text;

create index dodo_subscriptions_in_doubt on public.subscriptions (refetched_at) where status = 'past_due' or is_tied;

alter table public.payments
  add assigned_user_id text,
  add assigned_at timestamptz,
  add overruled_user_id text,
  add overruled_at timestamptz,
  add is_erased boolean not null default false,
  add delivery_id text;

alter table public.refunds
  add delivery_id text;

alter table public.disputes
  add delivery_id text;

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

-- What a tier may use. A null amount is unlimited.
create table public.allowances (
  tier text references public.tiers on update cascade,
  meter text check (meter <> ''),
  amount bigint check (amount >= 0),
  period text not null default 'month' check (period in ('day', 'week', 'month', 'once')),
  primary key (tier, meter)
);

-- What a one-time product buys, for payments from `since` on.
create table public.packs (
  product_id text,
  meter text check (meter <> ''),
  amount bigint not null check (amount > 0),
  valid_for interval check (valid_for between '1 second' and '1000 years'),
  since timestamptz,
  primary key (product_id, meter)
);

-- Each spend and each credit, under the app's key for it.
create table public.ledger_entries (
  user_id text,
  key text,
  kind text,
  meter text not null,
  amount bigint not null,
  created_at timestamptz not null default now(),
  -- Where a spend took from, less what was given back. `period` is its allowance's.
  from_allowance bigint not null default 0,
  period text,
  from_credited bigint not null default 0,
  from_packs jsonb,
  given_back bigint,
  primary key (user_id, key, kind)
);
create index dodo_allowance_spends on public.ledger_entries (user_id, meter, created_at) where from_allowance > 0;

-- A pack that a payment bought. Only deliveries write this, and only spends the two tables after
-- it, so that neither ever waits for the other.
create table public.pack_grants (
  id uuid primary key,
  payment_id text not null references public.payments on delete cascade on update cascade,
  product_id text not null,
  meter text not null,
  user_id text,
  amount bigint not null,
  taken_back bigint not null default 0,
  granted_at timestamptz not null,
  expires_at timestamptz
);
create index dodo_pack_grants_by_user on public.pack_grants (user_id, meter);
create index dodo_pack_grants_by_payment on public.pack_grants (payment_id);

create table dodo_internal.pack_use (grant_id uuid primary key, spent bigint not null);

-- A user's running totals, so that a spend reads no entries. Its row lock orders their spends.
create table dodo_internal.meters (
  user_id text,
  meter text,
  -- What the entries since `counted_from` took from an allowance.
  counted_from timestamptz,
  used bigint not null default 0,
  used_once bigint not null default 0,
  -- What is left from billing_credit, which never expires.
  credited bigint not null default 0,
  primary key (user_id, meter)
);

call dodo_internal.lock_down('public.allowances');
call dodo_internal.lock_down('public.packs');
call dodo_internal.lock_down('public.ledger_entries');
call dodo_internal.lock_down('public.pack_grants');

grant select on public.allowances, public.packs to anon, authenticated;
create policy dodo_read_all on public.allowances for select to anon, authenticated using (true);
create policy dodo_read_all on public.packs for select to anon, authenticated using (true);

grant select on public.ledger_entries, public.pack_grants to authenticated;
create policy dodo_read_own on public.ledger_entries for select to authenticated
  using (user_id = (select dodo_internal.caller_id()));
create policy dodo_read_own on public.pack_grants for select to authenticated
  using (user_id = (select dodo_internal.caller_id()));

-- Whom an event is about. A dispute names only its payment.
create index dodo_events_by_subject on public.webhook_events (
  (left(coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id', data ->> 'payment_id'), 255)));

alter table public.billing_settings alter unmapped_tier drop not null;

notify pgrst, 'reload schema';
