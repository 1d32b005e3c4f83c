-- The facts behind `doctor`.

-- For each kind of trouble that is present: how many there are, and a few of them.
create function public.billing_checkup() returns table (finding text, count bigint, examples text[])
language sql stable security definer set search_path = '' as $$
  with relations as (
    select oid, relname::text as name, relkind = 'r' as is_table, relrowsecurity,
           relname not in ('tiers', 'plans') as is_private
    from pg_class
    where relnamespace = 'public'::regnamespace and relname in (
      'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events',
      'tiers', 'plans', 'billing_settings', 'subscription_access', 'payment_history', 'active_grants',
      'monthly_recurring_revenue')
  ),
  findings (finding, example) as (
    select 'missing_grants', needed || ' on ' || name
    from relations, unnest(array['select', 'insert', 'update']) needed
    where (is_table or needed = 'select') and not has_table_privilege('service_role', oid, needed)
    union all
    select 'missing_grants', 'execute on billing_access'
    where not has_function_privilege('service_role', 'public.billing_access(text[])', 'execute')
    union all
    select 'rls_off', name from relations where is_table and not relrowsecurity
    union all
    select 'anon_reads', name from relations where is_private and has_any_column_privilege('anon', oid, 'select')
    union all
    -- A view that runs as its owner skips RLS.
    select distinct 'anon_reads', v.oid::regclass::text
    from relations r
    join pg_depend d on d.refobjid = r.oid and d.classid = 'pg_rewrite'::regclass
    join pg_rewrite w on w.oid = d.objid
    join pg_class v on v.oid = w.ev_class
    where r.is_private and has_any_column_privilege('anon', v.oid, 'select')
      and has_schema_privilege('anon', v.relnamespace, 'usage')
      and not exists (
        select from pg_options_to_table(v.reloptions) where option_name = 'security_invoker' and option_value in ('true', 'on', 'yes', '1'))
    union all
    select 'user_writes', name || ' by ' || api_role from relations, unnest(array['anon', 'authenticated']) api_role
    where is_table and has_table_privilege(api_role, oid, 'insert, update, delete, truncate')
    union all
    select 'other_policies', polname || ' on ' || name from relations r join pg_policy on polrelid = r.oid
    where is_private and polpermissive and polname not like 'dodo\_%'
    union all
    -- An event that is only seconds old and has no error is being applied.
    select 'failed_events', webhook_id from public.webhook_events
    where not processed and (error_message is not null or created_at < now() - interval '15 seconds')
    union all
    select 'unowned_purchases', subscription_id || ' of ' || customer_id from public.subscriptions
    where user_id is null and status in ('active', 'past_due', 'on_hold', 'paused')
    union all
    select 'unowned_purchases', payment_id || ' of ' || customer_id from public.payments
    where user_id is null and subscription_id is null and status = 'succeeded' and product_cart is not null
    union all
    select 'unmapped_products', product_id from (
      select product_id from public.subscriptions where status in ('active', 'past_due', 'on_hold', 'paused')
      union
      select unnest(product_ids) from public.payment_history where is_one_time and status = 'succeeded'
      except
      select product_id from public.plans) unmapped
    union all
    select distinct 'unknown_statuses', status from public.subscriptions
    where status not in ('pending', 'active', 'past_due', 'on_hold', 'paused', 'cancelled', 'failed', 'expired')
    union all
    select 'overdue_renewals', subscription_id from dodo_internal.overdue_subscriptions
    union all
    select 'contested_payments', payment_id from public.payments
    where (subscription_id is not null or subscription_ids <> '[]') and payment_id in (
      select payment_id from public.refunds where status = 'succeeded'
      union
      select payment_id from public.disputes where dispute_status not in ('dispute_won', 'dispute_cancelled'))
    union all
    select 'shared_customers', dodo_customer_id from public.users
    where dodo_customer_id <> '' and deleted_at is null group by dodo_customer_id having count(*) > 1
  )
  select finding, count(*), (array_agg(example order by example))[1:5] from findings group by finding
$$;

revoke all on function public.billing_checkup from public, anon, authenticated;
grant execute on function public.billing_checkup to service_role;
