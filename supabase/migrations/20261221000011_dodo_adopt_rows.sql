-- Gives the rows that a sample wrote their version, owner and tier. A new project has none.

-- The edge function stored few fields, but its log has the rest, metadata included.
do $$
declare
  logged jsonb;
begin
  if to_regclass('public.subscriptions_legacy') is null or to_regclass('public.webhook_events') is null then
    return;
  end if;
  create temporary table dodo_logged as
  select subscription_id, metadata, billing, addons, quantity, payment_frequency_count, trial_period_days,
         previous_billing_date, cancel_at_next_billing_date
  from public.subscriptions with no data;

  for logged in
    select distinct on (data ->> 'subscription_id') data from public.webhook_events
    where processed and event_type in ('subscription.active', 'subscription.renewed', 'subscription.cancelled')
    order by data ->> 'subscription_id', created_at desc
  loop
    begin
      insert into pg_temp.dodo_logged select * from jsonb_populate_record(null::pg_temp.dodo_logged, logged);
    exception when data_exception then
      null; -- An unreadable payload adds nothing; `sync` fills that row in.
    end;
  end loop;

  call dodo_internal.backfill('public.subscriptions', $fill$
    update public.subscriptions s
    set metadata = coalesce(s.metadata, l.metadata),
        billing = coalesce(s.billing, l.billing),
        addons = coalesce(s.addons, l.addons),
        quantity = coalesce(s.quantity, l.quantity),
        payment_frequency_count = coalesce(s.payment_frequency_count, l.payment_frequency_count),
        trial_period_days = coalesce(s.trial_period_days, l.trial_period_days),
        previous_billing_date = coalesce(s.previous_billing_date, l.previous_billing_date),
        cancel_at_next_billing_date = coalesce(s.cancel_at_next_billing_date, l.cancel_at_next_billing_date),
        claimed_user_id = s.user_id, claimed_at = case when s.user_id is not null then timestamptz 'epoch' end
    from pg_temp.dodo_logged l where l.subscription_id = s.subscription_id
  $fill$);
  drop table pg_temp.dodo_logged;
end $$;

-- No sample kept its events' times. A row is at least as new as the last past date in it, so
-- that is its version: a stale retry loses to it, and an event still on its way wins.
-- An owner the app wrote down counts as a claim, as does one known only by current_subscription_id.
call dodo_internal.backfill('public.subscriptions', $fill$
  update public.subscriptions s
  set event_at = known.at, on_hold_since = known.at, on_hold_times = null,
      claimed_user_id = known.owner, claimed_at = case when known.owner is not null then known.at end
  from (
    select s.subscription_id,
           (select coalesce(max(at), 'epoch') from unnest(array[s.created_at, s.previous_billing_date, s.cancelled_at,
              case when s.status = 'on_hold' then s.next_billing_date end]) at where at <= now()) as at,
           coalesce(s.user_id, nullif(trim(s.metadata ->> 'supabase_user_id'), ''), holder.id) as owner
    from public.subscriptions s
    left join (
      select current_subscription_id, min(supabase_user_id) as id from public.users group by current_subscription_id
    ) holder on holder.current_subscription_id = s.subscription_id
      and not exists (select from public.users where dodo_customer_id = s.customer_id)
  ) known
  where known.subscription_id = s.subscription_id
$fill$);

call dodo_internal.backfill('public.payments', $fill$
  update public.payments p
  set event_at = least(coalesce(p.created_at, 'epoch'), now()),
      claimed_user_id = known.owner, claimed_at = case when known.owner is not null then timestamptz 'epoch' end
  from (
    select payment_id, coalesce(user_id, nullif(trim(metadata ->> 'supabase_user_id'), '')) as owner from public.payments
  ) known
  where known.payment_id = p.payment_id
$fill$);

-- A user who pays for nothing may still point at a subscription, or at ''.
do $$
declare
  user_ids text[] := array(select supabase_user_id from public.users where current_subscription_id is not null);
begin
  call dodo_internal.choose_current_subscription(user_ids);
end $$;

-- Every owner now has a row. The starter's foreign key would forbid deleting a user who has paid.
do $$
declare
  existing record;
begin
  for existing in
    select c.conrelid::regclass as source, c.conname from pg_constraint c
    join pg_attribute a on a.attrelid = c.conrelid and array[a.attnum] = c.conkey and a.attname = 'user_id'
    where c.conrelid in ('public.subscriptions'::regclass, 'public.payments'::regclass)
      and c.confrelid = 'public.users'::regclass
  loop
    execute format('alter table %s drop constraint %I', existing.source, existing.conname);
  end loop;
end $$;

alter table public.subscriptions add foreign key (user_id) references public.users (supabase_user_id) on delete set null;
alter table public.payments add foreign key (user_id) references public.users (supabase_user_id) on delete set null;
