-- Allowances and credits. The operator writes the first two tables, and our functions the rest.

-- What a tier may use. A null amount is unlimited.
create table public.allowances (
  tier text references public.tiers on update cascade,
  meter text check (meter <> ''),
  amount bigint check (amount >= 0),
  period text not null default 'month' check (period in ('day', 'week', 'month', 'once')),
  -- In place of `amount` until a trial is followed by a paid period. Null is the same as `amount`.
  trial_amount bigint check (trial_amount >= 0),
  -- The amount is then multiplied by the seats.
  is_per_seat boolean not null default false,
  primary key (tier, meter)
);

-- What a one-time product buys, for payments from `since` on.
create table public.packs (
  product_id text,
  meter text check (meter <> ''),
  amount bigint not null check (amount > 0),
  valid_for interval check (valid_for between '1 second' and '1000 years'),
  since timestamptz,
  on_sale boolean not null default true,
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
  -- For a spend during a hold: the start of the window that it took from, since no later one was paid for yet.
  counted_at timestamptz,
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

-- The one store of credits. A pack's pot has the id of its row in `pack_grants`, which says whose it
-- is and how large. All that billing_credit gave a user on a meter is one more pot.
create table dodo_internal.credit_pots (
  id uuid primary key default gen_random_uuid(),
  user_id text,
  meter text,
  given numeric not null default 0,
  spent numeric not null default 0,
  unique (user_id, meter)
);

-- A user's running totals, so that a spend reads no entries. Its row lock orders their spends.
-- Sums are numeric, so that none overflows.
create table dodo_internal.meters (
  user_id text,
  meter text,
  -- `used` holds only for the window that these three describe. For another, the entries are counted.
  counted_from timestamptz,
  carried_from timestamptz[],
  carried_shares numeric[],
  used numeric not null default 0,
  used_once numeric not null default 0,
  -- What the winning grant gave at the last spend, and for which turn and which time that is known to hold.
  allowance bigint,
  period text,
  resets_at timestamptz,
  known_at_turn bigint,
  known_during tstzrange,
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
