-- Paying users, each with a customer, a subscription, a payment, a logged event and an account. The triggers
-- are off, which is many times faster, so this writes what they would.
set session_replication_role = replica;

create temporary table buyers as
select left(encode(sha256(n::text::bytea), 'hex'), 32)::uuid::text as id, now() - interval '10 days' as paid_at
from generate_series(1, :size) n;

insert into users (supabase_user_id, dodo_customer_id, current_subscription_id)
select id, 'cus_' || id, 'sub_' || id from buyers;

insert into customers (dodo_customer_id, email, name, event_at)
select 'cus_' || id, id || '@example.com', 'Buyer ' || id, paid_at from buyers;

insert into subscriptions (
  subscription_id, user_id, customer_id, customer_email, status, product_id, quantity, currency, recurring_pre_tax_amount,
  payment_period_interval, payment_frequency_count, billing, created_at, previous_billing_date, next_billing_date, event_at,
  paid_periods, paid_period_kinds, paid_period_products)
select 'sub_' || id, id, 'cus_' || id, id || '@example.com', 'active', 'pdt_pro', 1, 'EUR', 1500,
       'Month', 1, '{"country": "FR", "city": "Lyon"}', paid_at, paid_at, paid_at + interval '1 month', paid_at,
       array[tstzrange(paid_at, paid_at + interval '1 month', '[]')], '{first}', '{pdt_pro}'
from buyers;

insert into payments (payment_id, user_id, customer_id, subscription_id, status, total_amount, currency, created_at, event_at)
select 'pay_' || id, id, 'cus_' || id, 'sub_' || id, 'succeeded', 1800, 'EUR', paid_at, paid_at from buyers;

insert into webhook_events (webhook_id, event_type, processed, created_at)
select 'msg_' || id, 'subscription.active', true, paid_at from buyers;

insert into billing_accounts select id, 'pro', true, false, true from buyers;

drop table buyers;
reset session_replication_role;
