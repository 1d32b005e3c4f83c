-- The tables and columns of schema version 3. It only adds, so the rules of version 2 go on working.

-- A running service takes its locks in any order. Taking all of ours or none keeps a step from
-- deadlocking with it halfway. The last step drops this.
create procedure dodo_internal.lock_everything()
language plpgsql set search_path = '' set lock_timeout = '300ms' as $$
begin
  for attempt in 1..200 loop
    begin
      lock table dodo_internal.meters, public.active_grants, public.subscription_access, public.payment_history,
        public.monthly_recurring_revenue, public.users, public.customers, public.webhook_events,
        public.ledger_entries, public.pack_grants, public.packs, public.allowances, public.products, public.erasures;
      return;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(random() / 10);
    end;
  end loop;
  raise exception 'A long transaction holds the billing tables. This step changed nothing; push again once it has ended.';
end $$;

revoke all on procedure dodo_internal.lock_everything from public;
call dodo_internal.lock_everything();

alter table public.subscriptions
  add earlier_periods tstzrange[],
  add earlier_periods_seen_at timestamptz[],
  add trial_until timestamptz,
  add has_payment_method boolean,
  add trial_amount bigint,
  add has_reversals boolean not null default false,
  add charged_back_at timestamptz,
  add refunded_at timestamptz,
  add hold_refetch_at timestamptz,
  add unknown_at timestamptz,
  add departed_user_id text,
  add cancel_asked_at timestamptz,
  add change_refused_at timestamptz;

alter table public.payments add departed_user_id text;
alter table public.ledger_entries add counted_at timestamptz;
alter table public.customers add claimed_user_id text;

alter table public.products
  add discount_bps integer,
  add trial_amount bigint,
  add tax_inclusive boolean,
  add pay_what_you_want boolean,
  add is_usage_based boolean,
  add varies_by_country boolean;

alter table public.billing_settings
  add refund_ends_access boolean not null default false;

notify pgrst, 'reload schema';
