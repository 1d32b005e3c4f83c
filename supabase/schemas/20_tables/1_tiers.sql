-- What the operator decides: the tiers, which product buys which, and the defaults.

create table public.tiers (
  name text primary key,
  rank integer not null,
  features jsonb not null default '{}' check (jsonb_typeof(features) = 'object'),
  -- For the pricing page.
  title text,
  description text,
  highlights text[],
  badge text,
  is_listed boolean not null default true
);

create table public.plans (
  product_id text primary key,
  tier text not null references public.tiers on update cascade,
  -- False for a product that is retired. Its payers keep what they have.
  on_sale boolean not null default true,
  -- Makes a one-time product a pass. Without it, that buys the tier for life.
  valid_for interval check (valid_for between '1 second' and '1000 years'),
  -- A subscription's quantity is then its seats.
  is_per_seat boolean not null default false
);
create index on public.plans (tier);

create table public.billing_settings (
  id boolean primary key default true check (id),
  free_tier text not null default 'hobby' references public.tiers on update cascade,
  -- Null where other apps sell from the same Dodo account.
  unmapped_tier text default 'paid' references public.tiers on update cascade,
  on_hold_grace interval not null default '3 days' check (on_hold_grace between '0' and '10 years'),
  refund_ends_access boolean not null default false,
  lifetime_ends_subscription boolean not null default false
);
create index on public.billing_settings (free_tier);
create index on public.billing_settings (unmapped_tier);

call dodo_internal.lock_down('public.tiers');
call dodo_internal.lock_down('public.plans');
call dodo_internal.lock_down('public.billing_settings');
revoke delete on public.billing_settings from service_role;

-- A pricing page needs these before anyone signs in.
grant select on public.tiers, public.plans to anon, authenticated;
create policy dodo_read_all on public.tiers for select to anon, authenticated using (true);
create policy dodo_read_all on public.plans for select to anon, authenticated using (true);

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
