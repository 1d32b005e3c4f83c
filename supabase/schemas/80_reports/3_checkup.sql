-- What `doctor` checks of the data.

-- Live purchases whose owner Supabase Auth does not know. Without its table there are none.
create function dodo_internal.ownerless_in_auth() returns table (id text, user_id text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_column
begin
  return query
  select purchase.id, purchase.user_id from (
    select subscription_id, user_id from public.subscription_access where is_open or grants_access
    union all
    select payment_id, user_id from public.active_grants where payment_id is not null
  ) purchase (id, user_id)
  where not starts_with(purchase.user_id, 'team:')
    and not exists (select from auth.users u where u.id::text = purchase.user_id and u.deleted_at is null);
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

-- The keys under which the metadata of unowned purchases has the id of a known user.
create function dodo_internal.keys_that_name_users() returns setof text
language sql stable set search_path = '' as $$
  with named as (
    select distinct pair.key, pair.value from (
      select metadata from public.subscriptions where user_id is null and departed_user_id is null
      union all
      select metadata from public.payments where user_id is null and departed_user_id is null
    ) unowned, jsonb_each_text(case when jsonb_typeof(metadata) = 'object' then metadata end) pair
  )
  select key from named where exists (select from public.users u where u.supabase_user_id = named.value)
  union
  select key from named join dodo_internal.logins(array(select value from named), '{}') l on l.user_id = named.value
$$;

-- Subscriptions that will be charged again.
create view dodo_internal.paying as
select user_id, tier, rank from public.subscription_access
where is_open and (is_running or needs_payment) and not cancel_at_next_billing_date;

create function dodo_internal.sent_at(event public.webhook_events) returns timestamptz
language plpgsql stable set search_path = '' as $$
begin
  return coalesce((event.envelope ->> 'timestamp')::timestamptz, event.created_at);
exception when data_exception then
  return event.created_at;
end $$;

-- Events that could not be applied, unless their row has had newer news since, as from `sync`.
create view dodo_internal.failed_events as
select e.webhook_id, e.event_type, e.error_message, e.created_at, e.data #>> '{customer,customer_id}' as customer_id from public.webhook_events e
-- One that is only seconds old and has no error is being applied.
where not e.processed and (e.error_message is not null or e.created_at < now() - interval '15 seconds')
  and (dodo_internal.sent_at(e.*) < case split_part(e.event_type, '.', 1)
    when 'subscription' then (select event_at from public.subscriptions where subscription_id = e.data ->> 'subscription_id')
    when 'payment' then (select event_at from public.payments where payment_id = e.data ->> 'payment_id')
    when 'refund' then (select event_at from public.refunds where refund_id = e.data ->> 'refund_id')
    when 'dispute' then (select event_at from public.disputes where dispute_id = e.data ->> 'dispute_id') end) is not true;

-- Purchases that are this app's, and that nobody gets.
create view dodo_internal.unowned_purchases as
select subscription_id as id, customer_id, created_at, recurring_pre_tax_amount as amount, currency
from public.subscription_access where user_id is null and is_open
union all
select p.payment_id, p.customer_id, p.paid_at, p.total_amount, p.currency from dodo_internal.sales p
where p.user_id is null and not p.is_erased and p.subscription_id is null and p.product_cart is not null
  and (select h.undone_by is null from public.payment_history h where h.payment_id = p.payment_id);

-- Each `part` is one call, so that none runs into the statement timeout. Those above 0 read whole tables.
-- One view of them all would take longer to plan than most take to run.
create function dodo_internal.data_findings(part integer) returns table (finding text, example text, user_id text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_column
begin
  case part
  when 0 then return query
    select *, null::text from dodo_internal.setup_findings
    union all
    select 'failed_events', webhook_id, null from dodo_internal.failed_events
    union all
    select 'unowned_purchases', id || ' of ' || customer_id, null from dodo_internal.unowned_purchases
    union all
    select 'owner_keys', dodo_internal.keys_that_name_users(), null
    union all
    select 'overdue_renewals', subscription_id, user_id from dodo_internal.overdue_subscriptions join public.subscriptions using (subscription_id)
    where unknown_at is null
    union all
    select distinct 'contested_payments', p.payment_id, p.user_id from public.payments p
    cross join lateral (select p.subscription_id union select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}') paid_for (id)
    join public.subscription_access a on a.subscription_id = paid_for.id and a.is_open and not a.cancel_at_next_billing_date
    where p.payment_id in (
      select payment_id from public.refunds where status = 'succeeded'
      union
      select payment_id from public.disputes where dispute_status not in ('dispute_won', 'dispute_cancelled'))
      -- One that was paid for again is meant to go on.
      and not exists (select from public.payments later where later.subscription_id = paid_for.id
        and later.status = 'succeeded' and later.total_amount > 0 and later.created_at > p.created_at)
    union all
    select 'stuck_erasures', user_id || coalesce(': ' || error_message, ''), user_id from public.erasures
    where completed_at is null and (error_message is not null or next_attempt_at < now() - interval '1 minute')
    union all
    select 'erased_payers', subscription_id || ' paid by ' || user_id, user_id from dodo_internal.erased_payers
    union all
    select 'stuck_accounts', user_id || ': ' || min(error_message), user_id from dodo_internal.reviews where error_message is not null group by user_id
    union all
    select distinct 'late_accounts', user_id, user_id from dodo_internal.reviews where not is_low_priority and due_at < now() - interval '5 minutes'
    union all
    select case state when 'waiting' then 'waiting_notices' else 'given_up_notices' end, id || ' for ' || user_id || coalesce(': ' || error_message, ''), user_id
    from dodo_internal.unsent_notices where error_message is not null or created_at < now() - interval '1 minute'
    union all
    select 'refunded_after_use', (u.spent - g.amount + g.taken_back) || ' ' || g.meter || ' of ' || g.payment_id, g.user_id
    from public.pack_grants g join dodo_internal.credit_pots u on u.id = g.id where u.spent > g.amount - g.taken_back
      -- Nothing can be done about it, so it is news for a week.
      and g.payment_id in (select payment_id from dodo_internal.money_moves where source <> 'payments' and happened_at > now() - interval '7 days')
    union all
    select 'unshared_refunds', r.refund_id || ' of ' || r.payment_id, p.user_id
    from public.refunds r join public.payments p using (payment_id)
    where r.status = 'succeeded' and dodo_internal.refunded_in(p.currency, r.*) is null and (
      exists (select from public.pack_grants g where g.payment_id = r.payment_id and g.taken_back < g.amount)
      -- Revenue can also go by the settlement's currency.
      or r.is_partial and exists (select from dodo_internal.settled_sales s where s.payment_id = r.payment_id and (r.amount is null or upper(r.currency) <> s.currency)));
  when 1 then return query
    select case when left_because is null then 'linkable_owners' else 'unlinked_subscribers' end, customer_id || ' of ' || user_id, user_id
    from dodo_internal.link_candidates(false) c
    where left_because is null or is_open and user_id is not null
      -- With `move`, the operator says that it is a gift.
      and exists (select from public.subscriptions s
        where s.customer_id = c.customer_id and s.status = any (dodo_internal.statuses('open')) and s.assigned_user_id is null)
      -- What a stranger bought for a team that has its own customer is not to be linked or confirmed.
      and not exists (select from public.users u where u.supabase_user_id = c.user_id and starts_with(c.user_id, 'team:') and u.dodo_customer_id <> '');
  when 2 then return query
    select 'linkable_addresses', customer_id, user_id from dodo_internal.link_candidates(true) where left_because is null;
  when 3 then return query
    select 'unmapped_products', product_id, null from (
      select product_id, created_at from public.subscriptions where status = any (dodo_internal.statuses('open'))
      union all
      select jsonb_path_query(product_cart, '$[*].product_id') #>> '{}', created_at from public.payments
      where product_cart is not null and subscription_id is null and coalesce(subscription_ids, '[]') = '[]' and status = 'succeeded') bought
    where product_id not in (select product_id from dodo_internal.sold_products) group by product_id
    -- Where other apps sell from the same account, only a product that is new may be ours.
    having (select unmapped_tier is not null from public.billing_settings b where b.id) or min(created_at) > now() - interval '7 days'
    union all
    select distinct 'unknown_statuses', status, null::text from public.subscriptions
    where status <> all ('{pending}' || dodo_internal.statuses('open') || dodo_internal.statuses('ended'))
    union all
    select 'unknown_subscriptions', subscription_id, user_id from public.subscriptions where unknown_at is not null and not is_erased;
  when 4 then return query
    select distinct 'unpaid_trials', trial.subscription_id || ' after ' || undone.subscription_id, user_id
    from public.subscription_access undone join public.subscription_access trial using (user_id, tier)
    where undone.subscription_id in (select subscription_id from public.subscriptions where has_reversals) and undone.undone_by is not null
      and trial.grants_access and trial.trial_ends_at > now() and trial.created_at between undone.created_at and undone.access_ends_at
    union all
    select 'shared_customers', dodo_customer_id, min(supabase_user_id) from public.users
    where dodo_customer_id <> '' and deleted_at is null group by dodo_customer_id having count(*) > 1
    union all
    select distinct 'paying_for_lifetime', p.user_id || ' on ' || p.tier, p.user_id from public.active_grants g
    -- As a plain join, a table without statistics has every grant worked out again for each subscription.
    cross join lateral (select * from dodo_internal.paying p where p.user_id = g.user_id offset 0) p
    where g.source = 'lifetime' and (p.tier = g.tier or p.rank < g.rank);
  when 5 then return query
    select 'unknown_owners', id || ' of ' || user_id, user_id from dodo_internal.ownerless_in_auth();
  when 6 then return query
    select 'double_subscriptions', user_id || ' on ' || tier, user_id from dodo_internal.paying
    where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
    group by user_id, tier having count(*) > 1;
  when 7 then return query
    select 'several_tiers', user_id || ' on ' || string_agg(distinct tier, ', ' order by tier), user_id from dodo_internal.paying
    where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
    group by user_id having count(distinct tier) > 1;
  when 8 then return query
    select * from dodo_internal.team_findings();
  else null;
  end case;
end $$;

-- For each kind of trouble that is present: how many there are, and a few of them with their users.
-- It checks one part, from 0 to 8, or else all.
create function public.billing_checkup(part integer default null) returns table (finding text, count bigint, examples text[], people json)
language plpgsql stable security definer set search_path = '' set plan_cache_mode = force_custom_plan set jit = off set statement_timeout = '14s' as $$
#variable_conflict use_column
begin
  return query
  select finding, count(*), (array_agg(example order by example))[1:5], dodo_internal.people((array_agg(user_id order by example))[1:5])
  from generate_series(coalesce($1, 0), coalesce($1, 8)) asked, dodo_internal.data_findings(asked) group by finding;
end $$;

revoke all on function public.billing_checkup from public, anon, authenticated;
grant execute on function public.billing_checkup to service_role;

-- Purchases of over a day ago that no delivery has followed, so that only an import told of them.
create function public.billing_unheard_purchases(since timestamptz) returns text[]
language sql stable security definer set search_path = '' set jit = off as $$
  select array(
    select id from (
      select subscription_id, created_at from public.subscriptions where event_tiebreak = '' and event_at > 'epoch' and status <> 'pending'
      union all
      select payment_id, created_at from public.payments where event_tiebreak = '' and event_at > 'epoch' and status = 'succeeded'
    ) imported (id, created_at)
    where created_at > greatest($1, (select max(e.created_at) from public.webhook_events e)) and created_at < now() - interval '1 day'
    order by created_at desc, id limit 5)
$$;

revoke all on function public.billing_unheard_purchases from public, anon, authenticated;
grant execute on function public.billing_unheard_purchases to service_role;
