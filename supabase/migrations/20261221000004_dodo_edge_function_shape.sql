-- Only where Dodo's edge function made `subscriptions`: gives its columns our names, in place, so
-- that the app's foreign keys hold, and keeps the old shape as the view `subscriptions_legacy`.
do $$
declare
  old_shape text;
  restore_views text;
begin
  if not exists (
    select from pg_attribute
    where attrelid = to_regclass('public.subscriptions') and attname = 'dodo_subscription_id'
  ) then
    return;
  end if;

  select string_agg(format('%s as %I', case attname
      when 'customer_id' then 'c.id'
      when 'dodo_subscription_id' then 's.subscription_id'
      when 'billing_interval' then 'lower(s.payment_period_interval)'
      when 'amount' then 's.recurring_pre_tax_amount'
      else format('s.%I', attname)
    end, attname), ', ' order by attnum)
  into old_shape
  from pg_attribute
  where attrelid = 'public.subscriptions'::regclass and attnum > 0 and not attisdropped;

  -- Read while the table has the view's name, the app's own views come back on top of that view.
  alter table public.subscriptions rename to subscriptions_legacy;
  restore_views := dodo_internal.detach_views('public.subscriptions_legacy');
  alter table public.subscriptions_legacy rename to subscriptions;

  alter table public.subscriptions rename dodo_subscription_id to subscription_id;
  alter table public.subscriptions rename billing_interval to payment_period_interval;
  alter table public.subscriptions rename amount to recurring_pre_tax_amount;
  alter table public.subscriptions rename customer_id to customer_uuid;
  alter table public.subscriptions
    drop constraint if exists subscriptions_status_check,
    drop constraint if exists subscriptions_billing_interval_check,
    drop constraint if exists subscriptions_customer_id_fkey,
    alter recurring_pre_tax_amount type bigint,
    add customer_id text,
    add if not exists customer_name text,
    add if not exists customer_email text;

  call dodo_internal.backfill('public.subscriptions', $fill$
    update public.subscriptions s
    set customer_id = c.dodo_customer_id, customer_name = c.name, customer_email = c.email,
        payment_period_interval = initcap(s.payment_period_interval)
    from public.customers c where c.id = s.customer_uuid
  $fill$);

  begin
    alter table public.subscriptions drop customer_uuid;
  exception when dependent_objects_still_exist then
    raise notice 'subscriptions.customer_uuid stays because a policy or trigger reads it. New rows leave it null.';
  end;

  execute format('create view public.subscriptions_legacy with (security_invoker) as select %s
    from public.subscriptions s left join public.customers c on c.dodo_customer_id = s.customer_id', old_shape);
  call dodo_internal.lock_down('public.subscriptions_legacy');
  grant select on public.subscriptions_legacy to authenticated;
  execute restore_views;
end $$;
