-- What the service and its commands call in schema version 3.

-- Subscriptions of which Dodo should have told us more by now.
create or replace view dodo_internal.overdue_subscriptions as
select subscription_id from public.subscription_access
where status = 'active' and next_billing_date < now() and on_demand is not true
  -- Indian cards and UPI settle up to 51 hours after the billing date.
  and (not grants_access and not will_renew or next_billing_date < now() - interval '3 days')
union all
select subscription_id from public.subscription_access where status = 'past_due' and access_ends_at < now();

-- Takes overdue and tied subscriptions that no instance has taken within the hour, and then holds
-- that are past their grace. Dodo never ends a hold by itself, so the wait for one is half of its
-- age: a hold of 10 days is asked about again in 5.
create or replace function public.billing_claim_refetches(how_many integer) returns text[]
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  due text[] := array(
    select subscription_id from public.subscriptions
    where subscription_id = any (array(
      select subscription_id from dodo_internal.overdue_subscriptions
      union all
      select subscription_id from public.subscriptions where is_tied))
    and refetched_at < now() - interval '1 hour' order by refetched_at, not is_tied limit how_many);
begin
  due := due || array(
    select subscription_id from public.subscriptions s
    where status = 'on_hold' and coalesce(hold_refetch_at, on_hold_since) <= now() and refetched_at < now() - interval '1 hour'
      -- Also one that Dodo did not know, which may have been the fault of the key.
      and not is_erased and (select not grants_access from public.subscription_access a where a.subscription_id = s.subscription_id)
    order by coalesce(hold_refetch_at, on_hold_since) limit how_many - cardinality(due));
  -- Apart, so that a sweep with nothing to do never waits for the lock.
  if due <> '{}' then
    with claimed as (
      update public.subscriptions
      set refetched_at = now(), hold_refetch_at = case when status = 'on_hold' then
        now() + (now() - greatest(on_hold_since, now() - interval '60 days')) / 2 end
      where subscription_id = any (due) and refetched_at < now() - interval '1 hour' returning subscription_id)
    select array(select subscription_id from claimed) into due;
  end if;
  return due;
end $$;

-- Dodo does not know this subscription, as after test mode. It says the same of every one to a key
-- of the wrong mode, so this ends access only where nothing was paid for 30 days past a cycle.
create function public.billing_mark_unknown(subscription text) returns void
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  update public.subscriptions s set unknown_at = now()
  where s.subscription_id = $1 and s.unknown_at is null and s.on_demand is not true and s.next_billing_date < now() - interval '30 days'
    and not exists (
      select from public.payments p
      where p.payment_id = any (dodo_internal.payments_of(array[$1])) and p.status = 'succeeded' and p.total_amount > 0
        and p.created_at + (s.next_billing_date - s.previous_billing_date) >= now() - interval '30 days');
end $$;

revoke all on function public.billing_mark_unknown from public, anon, authenticated;
grant execute on function public.billing_mark_unknown to service_role;

-- Each product that the app sells, with what is known of its price.
create view dodo_internal.sold_products as
select sold.product_id, p.status, p.is_recurring, p.price, p.fetched_at, jsonb_build_object(
  'product_id', sold.product_id, 'name', p.name, 'price', p.price, 'currency', p.currency, 'interval', p."interval",
  'interval_count', p.interval_count, 'trial_period_days', p.trial_period_days, 'trial_amount', p.trial_amount,
  'discount_bps', p.discount_bps, 'tax_inclusive', p.tax_inclusive, 'pay_what_you_want', p.pay_what_you_want,
  'is_usage_based', p.is_usage_based, 'varies_by_country', p.varies_by_country) as shown
from (select product_id from public.plans union select product_id from public.packs) sold
left join public.products p using (product_id);

create or replace function public.billing_catalog() returns json
language sql stable security definer set search_path = '' set jit = off
return json_build_object(
  'tiers', array(
    select json_build_object(
      'name', t.name, 'rank', t.rank, 'features', t.features,
      'product_ids', array(select product_id from public.plans where tier = t.name order by product_id collate "C"),
      'products', array(
        select shown from public.plans join dodo_internal.sold_products using (product_id)
        where tier = t.name and status is distinct from 'archived' order by price, product_id collate "C"),
      'allowances', array(
        select json_build_object('meter', meter, 'amount', amount, 'period', period) from public.allowances
        where tier = t.name order by meter))
    from public.tiers t order by t.rank, t.name),
  'packs', array(
    select shown || jsonb_build_object('meter', meter, 'amount', amount, 'valid_for_seconds', extract(epoch from valid_for)::bigint)
    from public.packs join dodo_internal.sold_products using (product_id)
    -- A renewal has no cart, so a recurring product would grant nothing.
    where status is distinct from 'archived' and is_recurring is not true order by price, product_id collate "C", meter),
  -- For the service: what to fetch, and whether it is time to.
  'sold', array(select product_id from dodo_internal.sold_products order by product_id),
  'pack_ids', array(select distinct product_id from public.packs),
  'has_one_time', exists (select from dodo_internal.sold_products where not is_recurring) or exists (select from public.packs),
  'is_stale', exists (select from dodo_internal.sold_products where fetched_at is null or fetched_at < now() - interval '1 minute'));

create function public.billing_standing(who text) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  return json_build_object(
    'is_erased', exists (select from public.erasures where user_id = who),
    'has_departed', exists (select from dodo_internal.departures where user_id = who)
      and not exists (select from public.users where supabase_user_id = who),
    'customer_id', (select nullif(dodo_customer_id, '') from public.users where supabase_user_id = who),
    'shown_id', (select a.subscription ->> 'subscription_id' from public.billing_access(array[who]) a),
    'subscriptions', array(
      select to_jsonb(a.*) || jsonb_build_object('change_refused_at', s.change_refused_at, 'was_just_cancelled',
        (s.cancel_asked_at > now() - interval '1 minute' and (a.cancel_at_next_billing_date or not a.is_open)) is true)
      from public.subscription_access a join public.subscriptions s using (subscription_id)
      where a.user_id = who order by a.created_at desc nulls last, a.subscription_id),
    'for_life', array(
      select json_build_object('tier', g.tier, 'rank', g.rank) from public.active_grants g where g.user_id = who and g.source = 'lifetime'),
    -- Some cards take two days. An abandoned checkout or 3-D Secure has another status.
    'processing', array(
      select json_build_object('product_ids', h.product_ids, 'subscription_ids', array(
        select named.id from unnest(p.subscription_id || array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}')) named (id)
        -- Not another app's.
        where named.id is not null and (exists (select from public.subscription_access a where a.subscription_id = named.id)
          or not exists (select from public.subscriptions s where s.subscription_id = named.id))))
      from public.payments p join public.payment_history h using (payment_id)
      where p.user_id = who and p.status = 'processing' and coalesce(p.created_at, p.event_at) > now() - interval '72 hours'),
    'products', array(
      select json_build_object(
        'product_id', known.product_id, 'status', p.status, 'is_recurring', p.is_recurring, 'currency', p.currency,
        'price', round(p.price * (1 - coalesce(p.discount_bps, 0) / 10000.0))::bigint, 'trial_period_days', p.trial_period_days,
        'plan', case when t.name is not null then json_build_object('tier', t.name, 'rank', t.rank) end,
        'is_pack', exists (select from public.packs k where k.product_id = known.product_id))
      from (select product_id from dodo_internal.sold_products union select product_id from public.subscriptions where user_id = who) known
      left join public.products p using (product_id)
      left join public.plans l using (product_id)
      left join public.tiers t on t.name = l.tier
      order by t.rank, p.price, known.product_id collate "C"));
end $$;

revoke all on function public.billing_standing from public, anon, authenticated;
grant execute on function public.billing_standing to service_role;

-- Those who have one of these ids, or one of these addresses in lower case.
create function dodo_internal.logins(ids text[], addresses text[]) returns table (user_id text, address text, is_confirmed boolean)
language plpgsql stable set search_path = '' set plan_cache_mode = force_custom_plan as $$
begin
  if cardinality(ids || addresses) > 0 then
    return query
    select u.id::text, lower(u.email), to_jsonb(u.*) ->> 'email_confirmed_at' is not null from auth.users u
    where (u.id::text = any ($1) or lower(u.email) = any ($2)) and u.deleted_at is null;
  end if;
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

-- Whom an operator means by an address. Some issuers use addresses as ids, so one that we know as an id stays one.
create function public.billing_find_users(named text) returns text[]
language sql stable security definer set search_path = '' as $$
  select case when exists (
    select from public.users where supabase_user_id = $1
    union all select from public.manual_grants where user_id = $1
    union all select from public.billing_accounts where user_id = $1
    union all select from dodo_internal.meters where user_id = $1
    union all select from dodo_internal.departures where user_id = $1)
  then array[$1] else array(select user_id from dodo_internal.logins('{}', array[lower(trim($1))]) order by 1) end
$$;

revoke all on function public.billing_find_users from public, anon, authenticated;
grant execute on function public.billing_find_users to service_role;

-- The customers that have no link, with what was paid for on each. Renewals follow their subscription.
create view dodo_internal.unlinked_customers as
select p.customer_id, lower(trim(c.email)) as address,
       coalesce(array_agg(distinct p.user_id) filter (where p.user_id is not null), '{}') as owners,
       bool_or(p.user_id is null and p.departed_user_id is null) as has_unowned, bool_or(p.departed_user_id is not null) as has_departed,
       bool_or(p.is_open) as is_open, max(p.created_at) as bought_at
from (
  select customer_id, user_id, departed_user_id, is_erased, created_at, status = any (dodo_internal.statuses('open')) as is_open
  from public.subscriptions where status not in ('pending', 'failed')
  union all
  select customer_id, user_id, departed_user_id, is_erased, created_at, false from public.payments
  where status = 'succeeded' and subscription_id is null and coalesce(subscription_ids, '[]') = '[]'
) p
left join public.customers c on c.dodo_customer_id = p.customer_id
where not exists (select from public.users u where u.dodo_customer_id = p.customer_id)
group by p.customer_id, c.email having not bool_and(p.is_erased);

create function dodo_internal.link_candidates(by_email boolean)
returns table (customer_id text, user_id text, left_because text, is_open boolean)
language sql stable set search_path = '' as $$
  with unlinked as materialized (
    select * from dodo_internal.unlinked_customers
  ), login as (
    select address, array_agg(user_id) as holders, coalesce(array_agg(user_id) filter (where is_confirmed), '{}') as confirmers
    from dodo_internal.logins('{}', array(select address from unlinked)) group by address
  ), customer as (
    select * from unlinked left join login using (address)
  ), still_billed as (
    select unnest(case when has_unowned then owners || confirmers else owners end) as user_id from customer where is_open
  ), candidate as (
    -- By owner it trusts the metadata. But a link opens the portal, so the address must not be another user's.
    select customer_id, is_open, bought_at, case when cardinality(owners) = 1 then owners[1] end as user_id, case
      when has_unowned or has_departed then 'a purchase names nobody'
      when cardinality(owners) > 1 then 'its purchases name several users'
      when owners[1] <> any (holders) then 'its address is another user''s login' end as doubt
    from customer where not $1
    union all
    -- By address it trusts that whoever confirmed one is who paid under it.
    select customer_id, is_open, bought_at, case when cardinality(confirmers) = 1 then confirmers[1] end, case
      when holders is null then 'no user has its address'
      when confirmers = '{}' then 'the user with its address has not confirmed it'
      when cardinality(confirmers) > 1 then 'several users have its address'
      when has_departed or not owners <@ confirmers then 'a purchase on it is another user''s' end
    from customer where $1 and has_unowned
  )
  -- A user has one link. It is kept for a customer that still bills, or else goes to the newest.
  select c.customer_id, c.user_id, coalesce(c.doubt, case
    when e.user_id is not null then 'its user was erased'
    when u.dodo_customer_id <> '' then 'its user is linked to another customer'
    when not c.is_open and billed.user_id is not null then 'another customer of its user still bills'
    when row_number() over (partition by c.user_id order by c.doubt is not null, c.is_open desc, c.bought_at desc nulls last, c.customer_id) > 1
      then 'its user has a newer customer' end), c.is_open
  from candidate c
  left join public.erasures e on e.user_id = c.user_id
  left join public.users u on u.supabase_user_id = c.user_id
  left join (select distinct user_id from still_billed) billed on billed.user_id = c.user_id
$$;

create function public.billing_link_candidates(by_email boolean) returns json
language plpgsql stable security definer set search_path = '' set jit = off set statement_timeout = '14s' as $$
begin
  -- Logins that exist but cannot be read must fail this, and not pass for none.
  if to_regclass('auth.users') is not null then
    perform from auth.users limit 1;
  end if;
  return (select coalesce(json_agg(c order by c.customer_id), '[]') from dodo_internal.link_candidates($1) c);
end $$;

-- Takes `[{user_id, customer_id}]`, and returns the customers that have the link asked for. It skips a user or a
-- customer that has a link or is named twice, and erased users. Deliveries wait for it, so it adds 2,000 at most.
create function public.billing_add_links(links jsonb) returns text[]
language plpgsql security definer set search_path = '' set jit = off set plan_cache_mode = force_custom_plan as $$
#variable_conflict use_variable
begin
  -- This takes the billing lock, so that the next statement sees every link.
  update public.users set dodo_customer_id = null where false;
  insert into public.users (supabase_user_id, dodo_customer_id)
  select l.user_id, l.customer_id from (
    select *, count(*) over (partition by user_id) * count(*) over (partition by customer_id) > 1 as is_ambiguous
    from (select distinct * from jsonb_to_recordset(links) l (user_id text, customer_id text) where user_id <> '' and customer_id <> '') given
  ) l
  where not l.is_ambiguous
    and not exists (select from public.users u where u.dodo_customer_id = l.customer_id)
    and not exists (select from public.users u where u.supabase_user_id = l.user_id and u.dodo_customer_id <> '')
    and not exists (select from public.erasures e where e.user_id = l.user_id)
  limit 2000
  on conflict (supabase_user_id) do update set dodo_customer_id = excluded.dodo_customer_id, updated_at = now();
  return array(
    select l.customer_id from jsonb_to_recordset(links) l (user_id text, customer_id text)
    join public.users u on (u.supabase_user_id, u.dodo_customer_id) = (l.user_id, l.customer_id));
end $$;

revoke all on function public.billing_link_candidates, public.billing_add_links from public, anon, authenticated;
grant execute on function public.billing_link_candidates, public.billing_add_links to service_role;

-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create or replace view public.monthly_recurring_revenue with (security_invoker) as
select a.currency, count(*) as subscriptions,
       round(sum(a.recurring_pre_tax_amount * coalesce(taxed.net_share, 1) * cycles.per_year / 12
         / greatest(a.payment_frequency_count, 1)))::bigint as mrr
from public.subscription_access a
join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year)
  on cycles.name = a.payment_frequency_interval
cross join lateral (
  -- Despite its name, the amount of a `tax_inclusive` subscription has the tax in it. Only a payment tells how much.
  select case when a.tax_inclusive then (
    select 1 - p.tax::numeric / p.total_amount from public.payments p
    where p.payment_id = any (dodo_internal.payments_of(array[a.subscription_id]))
      and p.status = 'succeeded' and p.total_amount > 0 and p.tax between 0 and p.total_amount
    order by p.created_at desc nulls last limit 1) end
) taxed (net_share)
where a.status = 'active' and a.grants_access and a.on_demand is not true and coalesce(a.trial_ends_at <= now(), true)
group by a.currency;

-- What we keep in the API's schema: `open` tables, which anyone may read, `private` tables and
-- views, and each `function` that is for service_role alone.
create or replace function dodo_internal.own_names(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  when 'open' then array['tiers', 'plans', 'allowances', 'packs']
  when 'private' then array[
    'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events', 'billing_settings',
    'products', 'manual_grants', 'erasures', 'ledger_entries', 'pack_grants', 'billing_accounts', 'billing_changes',
    'subscription_access', 'payment_history', 'active_grants', 'monthly_recurring_revenue']
  when 'function' then array[
    'billing_access', 'billing_checkup', 'billing_schema_version', 'billing_link', 'billing_claim_refetches',
    'billing_catalog', 'billing_take_dodo_calls', 'billing_replace_customer', 'billing_erase',
    'billing_erasure_scope', 'billing_scrub', 'billing_explain', 'billing_usage', 'billing_spend', 'billing_credit',
    'billing_give_back', 'billing_prune_ledger', 'billing_logged_events', 'billing_mark_unknown',
    'billing_standing', 'billing_review', 'billing_claim_notices', 'billing_count_notices',
    'billing_find_users', 'billing_link_candidates', 'billing_add_links']
end;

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

create view dodo_internal.data_findings (finding, example) as
-- An event that is only seconds old and has no error is being applied.
select 'failed_events', webhook_id from public.webhook_events
where not processed and (error_message is not null or created_at < now() - interval '15 seconds')
union all
select 'unowned_purchases', subscription_id || ' of ' || customer_id from public.subscription_access
where user_id is null and is_open
union all
select 'unowned_purchases', payment_id || ' of ' || customer_id from public.payments
where user_id is null and not is_erased and subscription_id is null and status = 'succeeded' and product_cart is not null
union all
select case when left_because is null then 'linkable_owners' else 'unlinked_subscribers' end, customer_id || ' of ' || user_id
from dodo_internal.link_candidates(false) where left_because is null or is_open and user_id is not null
union all
select 'linkable_addresses', customer_id from dodo_internal.link_candidates(true) where left_because is null
union all
select 'owner_keys', dodo_internal.keys_that_name_users()
union all
select 'unmapped_products', product_id from (
  select product_id from public.subscriptions where status = any (dodo_internal.statuses('open'))
  union
  select unnest(product_ids) from public.payment_history where is_one_time and status = 'succeeded'
  except
  (select product_id from public.plans union select product_id from public.packs)) unmapped
union all
select distinct 'unknown_statuses', status from public.subscriptions
where status <> all ('{pending}' || dodo_internal.statuses('open') || dodo_internal.statuses('ended'))
union all
select 'overdue_renewals', subscription_id from dodo_internal.overdue_subscriptions join public.subscriptions using (subscription_id)
where unknown_at is null
union all
select 'unknown_subscriptions', subscription_id from public.subscriptions where unknown_at is not null
union all
select 'contested_payments', payment_id from public.payments
where (subscription_id is not null or subscription_ids <> '[]') and payment_id in (
  select payment_id from public.refunds where status = 'succeeded'
  union
  select payment_id from public.disputes where dispute_status not in ('dispute_won', 'dispute_cancelled'))
union all
select distinct 'unpaid_trials', trial.subscription_id || ' after ' || undone.subscription_id
from public.subscription_access undone join public.subscription_access trial using (user_id, tier)
where undone.subscription_id in (select subscription_id from public.subscriptions where has_reversals) and undone.undone_by is not null
  and trial.grants_access and trial.trial_ends_at > now() and trial.created_at between undone.created_at and undone.access_ends_at
union all
select 'shared_customers', dodo_customer_id from public.users
where dodo_customer_id <> '' and deleted_at is null group by dodo_customer_id having count(*) > 1
union all
select 'stuck_erasures', user_id || coalesce(': ' || error_message, '') from public.erasures
where completed_at is null and (error_message is not null or next_attempt_at < now() - interval '1 minute')
union all
select distinct on (user_id) 'stuck_accounts', user_id || ': ' || error_message from dodo_internal.reviews where error_message is not null
union all
select distinct 'late_accounts', user_id from dodo_internal.reviews where not is_low_priority and due_at < now() - interval '5 minutes'
union all
select case state when 'waiting' then 'waiting_notices' else 'given_up_notices' end, id || ' for ' || user_id || coalesce(': ' || error_message, '')
from dodo_internal.unsent_notices where error_message is not null or created_at < now() - interval '1 minute'
union all
select 'refunded_after_use', (u.spent - g.amount + g.taken_back) || ' ' || g.meter || ' of ' || g.payment_id
from public.pack_grants g join dodo_internal.credit_pots u on u.id = g.id where u.spent > g.amount - g.taken_back
union all
select distinct 'unshared_refunds', r.refund_id || ' of ' || r.payment_id
from public.refunds r join public.payments p using (payment_id) join public.pack_grants g using (payment_id)
where r.status = 'succeeded' and g.taken_back < g.amount and (r.amount is null or upper(r.currency) <> upper(p.currency))
union all
select 'unknown_owners', dodo_internal.ownerless_in_auth()
union all
select 'double_subscriptions', user_id || ' on ' || tier from dodo_internal.paying
where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
group by user_id, tier having count(*) > 1
union all
select 'several_tiers', user_id || ' on ' || string_agg(distinct tier, ', ' order by tier) from dodo_internal.paying
where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
group by user_id having count(distinct tier) > 1
union all
select distinct 'paying_for_lifetime', p.user_id || ' on ' || p.tier from public.active_grants g
join dodo_internal.paying p on p.user_id = g.user_id and (p.tier = g.tier or p.rank < g.rank) where g.source = 'lifetime';

-- A change that the service depends on raises this.
create or replace function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 3;

drop view dodo_internal.offers;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
