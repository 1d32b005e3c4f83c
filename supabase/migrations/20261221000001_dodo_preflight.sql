-- Changes nothing. Stops the push if this database holds something that later steps would damage.

-- One of our names may be taken only by a table of Dodo's starter or edge function, which we adopt.
do $$
declare
  clashes text;
begin
  with adoptable (name, text_key, columns) as (values
    ('users', 'supabase_user_id', '{dodo_customer_id,current_subscription_id}'::name[]),
    ('subscriptions', 'subscription_id', '{customer_id,product_id,status,recurring_pre_tax_amount,payment_period_interval}'),
    ('payments', 'payment_id', '{customer_id,status,total_amount,webhook_data}'),
    ('subscriptions', 'dodo_subscription_id', '{id,customer_id,product_id,status,amount,billing_interval,updated_at}'),
    ('customers', 'dodo_customer_id', '{id,email,name}'),
    ('webhook_events', 'webhook_id', '{id,event_type,data,processed}')
  ),
  taken (name) as (
    select c.relname from pg_class c
    where c.relnamespace = to_regnamespace('public')
      and c.relname in (
        'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events',
        'tiers', 'plans', 'billing_settings', 'subscription_access', 'payment_history',
        'active_grants', 'monthly_recurring_revenue', 'subscriptions_legacy')
      and not exists (
        select from adoptable a
        join pg_attribute k on k.attrelid = c.oid and k.attname = a.text_key and k.atttypid = 'text'::regtype
        where c.relkind = 'r' and a.name = c.relname
          and a.columns <@ array(select attname from pg_attribute where attrelid = c.oid))
    union
    select proname from pg_proc
    where pronamespace = to_regnamespace('public')
      and proname in ('has_tier', 'billing_access', 'billing_checkup', 'billing_schema_version')
  )
  select string_agg('public.' || name, ', ' order by name) into clashes from taken;

  if clashes is not null then
    raise exception 'Already here with another shape: %. Nothing was changed. Give billing a schema of its own: dodo-supabase schema --schema billing', clashes;
  end if;
end $$;

-- The starter keeps money as `real`. It becomes `bigint`, which must not round anything away.
do $$
declare
  money record;
  fractional boolean;
begin
  for money in
    select attrelid::regclass as source, attname from pg_attribute
    where attrelid in (to_regclass('public.subscriptions'), to_regclass('public.payments'))
      and attname in ('recurring_pre_tax_amount', 'total_amount', 'tax', 'settlement_amount', 'settlement_tax')
  loop
    execute format('select exists (select from %s where %2$I <> trunc(%2$I))', money.source, money.attname)
      into fractional;
    if fractional then
      raise exception '%.% holds fractions. Nothing was changed. Convert those rows to the currency''s smallest unit, then push again.',
        money.source, money.attname;
    end if;
  end loop;
end $$;
