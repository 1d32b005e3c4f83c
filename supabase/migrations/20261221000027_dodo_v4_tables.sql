-- The tables and columns of schema version 4. It only adds, so the rules of version 3 go on working.

-- A running service takes its locks in any order. Taking all of them or none keeps a step from
-- deadlocking with it halfway. The last step drops this.
create procedure dodo_internal.lock_all(tables text, mode text)
language plpgsql set search_path = '' set lock_timeout = '300ms' as $$
begin
  for attempt in 1..200 loop
    begin
      execute format('lock table %s in %s mode', tables, mode);
      return;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(random() / 10);
    end;
  end loop;
  raise exception 'A long transaction holds the billing tables. This step changed nothing; push again once it has ended.';
end $$;

revoke all on procedure dodo_internal.lock_all from public;
call dodo_internal.lock_all('public.subscriptions, public.payments, public.billing_settings, public.tiers, public.plans, public.packs,
  public.allowances, public.billing_accounts, dodo_internal.reviews, dodo_internal.announced', 'access exclusive');

alter table public.subscriptions
  add paid_periods tstzrange[],
  add paid_period_kinds text[],
  add paid_period_products text[],
  add hold_cause text,
  add owner_cancelled_at timestamptz,
  add payment_method_id text,
  add declined_at timestamptz,
  add declined_payment_method_id text,
  add owed_change jsonb;

alter table public.payments
  add is_update_payment_method boolean,
  add charge_type text;

alter table public.billing_settings add lifetime_ends_subscription boolean not null default false;
-- An app may have columns of these names already. They keep their type and their data.
alter table public.tiers
  add if not exists title text,
  add if not exists description text,
  add if not exists highlights text[],
  add if not exists badge text,
  add if not exists is_listed boolean not null default true;
alter table public.plans add on_sale boolean not null default true, add valid_for interval check (valid_for between '1 second' and '1000 years'),
  add is_per_seat boolean not null default false;
alter table public.packs add on_sale boolean not null default true;
alter table public.allowances add trial_amount bigint check (trial_amount >= 0), add is_per_seat boolean not null default false;
alter table public.billing_accounts add current_period_ends_at timestamptz;
alter table public.refunds add converted_amount bigint;
alter table dodo_internal.reviews add is_news boolean default true, add goes_alone boolean not null default false;
alter table dodo_internal.announced add was_skipped boolean not null default false;

create table dodo_internal.subscription_states (
  subscription_id text,
  -- The billing period that it showed. The start is in the key, so that old periods can be left
  -- unread. It is infinity if there were no dates.
  starts_at timestamptz,
  ends_at timestamptz,
  -- The tiebreak is empty for an import.
  event_at timestamptz,
  event_tiebreak text collate "C",
  status text not null,
  -- Null where the upgrade from schema version 3 could not tell.
  product_id text,
  quantity integer not null,
  amount bigint,
  trial_period_days integer,
  is_cancelling boolean not null,
  scheduled_product_id text,
  primary key (subscription_id, starts_at, event_at, event_tiebreak)
);

-- `kind` is `payments`, `refunds` or `disputes` to fetch the one with that id again, or `lifetime` to
-- end the subscriptions that the user with that id no longer needs, or `reschedule` for that subscription's `owed_change`.
create table dodo_internal.errands (
  kind text,
  id text,
  due_at timestamptz not null default now(),
  primary key (kind, id)
);

create index errands_by_due_time on dodo_internal.errands (due_at);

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

-- The app replaces this with a view over its own tables, so no migration may ever define it again. Only
-- PL/pgSQL functions read it, so that nothing depends on it and its failure is theirs alone.
create view public.billing_team_members with (security_invoker) as
select null::text as team_id, null::text as user_id, null::boolean as can_manage, null::text as team_name where false;

-- Whose own e-mail address a team's customer was given, as a digest.
create table dodo_internal.team_addresses (
  owner_id text primary key,
  user_id text not null,
  digest text not null
);

notify pgrst, 'reload schema';
