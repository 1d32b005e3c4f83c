-- Fills `billing_accounts`, and takes what holds today as told. It locks no table that the service uses.

select set_config('statement_timeout', '0', true), pg_advisory_xact_lock(hashtextextended('dodo_internal.reviews', 0));

with fresh as materialized (
  select * from dodo_internal.accounts_now(array(select supabase_user_id from public.users union select user_id from public.manual_grants))
  where has_had_something
), clock as (
  insert into dodo_internal.reviews (user_id, due_at, noted_at) select user_id, due_at, null from fresh where due_at is not null
)
insert into public.billing_accounts (user_id, tier, active, needs_payment, will_renew, access_ends_at)
select user_id, tier, active, needs_payment, will_renew, access_ends_at from fresh on conflict do nothing;

insert into dodo_internal.announced
select subscription_id, 'payment.needed' from public.subscriptions
where status = any (dodo_internal.statuses('hold')) and (before_hold ->> 'status' in ('pending', 'failed')) is not true
union all
select subscription_id, 'cancel.scheduled' from public.subscriptions where cancel_at_next_billing_date
union all
select subscription_id, 'trial.ending' from dodo_internal.ending_trials
on conflict do nothing;
