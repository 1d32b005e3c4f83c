-- What the service and its commands call. The version goes last, since it tells them that all is in place.

drop procedure dodo_internal.lock_everything;

-- Takes the customer from whoever had it, with their purchases on it.
create function public.billing_link(heir text, customer text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  others text[];
begin
  insert into public.users (supabase_user_id, dodo_customer_id) values (heir, customer)
  on conflict (supabase_user_id) do update set dodo_customer_id = customer, updated_at = now();
  others := array(select supabase_user_id from public.users where dodo_customer_id = customer and supabase_user_id <> heir);

  update dodo_internal.handovers set to_user_id = heir where customer_id = customer and to_user_id = any (others);
  insert into dodo_internal.handovers select customer, unnest(others), heir
  on conflict (customer_id, from_user_id) do update set to_user_id = heir, handed_at = now();
  update public.users set dodo_customer_id = null, updated_at = now() where supabase_user_id = any (others);
  update public.subscriptions set assigned_user_id = case when assigned_user_id = any (others) then heir else assigned_user_id end
  where customer_id = customer and user_id = any (others);
  update public.payments set assigned_user_id = case when assigned_user_id = any (others) then heir else assigned_user_id end
  where customer_id = customer and user_id = any (others);
end $$;

-- Links the user to a new customer if their link is still `old_id`, and returns the one that they
-- end up with. What they own through the old link stays theirs.
create function public.billing_replace_customer(buyer text, old_id text, new_id text) returns text
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if old_id is not null then
    update public.subscriptions set assigned_user_id = buyer
    where customer_id = old_id and user_id = buyer and claimed_user_id is null;
    update public.payments set assigned_user_id = buyer
    where customer_id = old_id and user_id = buyer and claimed_user_id is null
      and not exists (select from public.subscriptions s where s.subscription_id = payments.subscription_id);
  end if;
  insert into public.users as u (supabase_user_id, dodo_customer_id) values (buyer, new_id)
  on conflict (supabase_user_id) do update set dodo_customer_id = new_id, updated_at = now()
  where coalesce(nullif(u.dodo_customer_id, ''), old_id) is not distinct from old_id;
  return (select dodo_customer_id from public.users where supabase_user_id = buyer);
end $$;

revoke all on function public.billing_link, public.billing_replace_customer from public, anon, authenticated;
grant execute on function public.billing_link, public.billing_replace_customer to service_role;

-- Subscriptions of which Dodo should have told us more by now.
create view dodo_internal.overdue_subscriptions as
select subscription_id from public.subscription_access
where status = 'active' and next_billing_date < now() and on_demand is not true
  -- Indian cards and UPI settle up to 51 hours after the billing date.
  and (cancel_at_next_billing_date or next_billing_date < now() - interval '3 days')
union all
select subscription_id from public.subscription_access where status = 'past_due' and access_ends_at < now();

-- Takes overdue and tied subscriptions that no instance has taken within the hour.
create function public.billing_claim_refetches(how_many integer) returns text[]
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
  -- Apart, so that a sweep with nothing to do never waits for the lock.
  if due <> '{}' then
    with claimed as (
      update public.subscriptions set refetched_at = now()
      where subscription_id = any (due) and refetched_at < now() - interval '1 hour' returning subscription_id)
    select array(select subscription_id from claimed) into due;
  end if;
  return due;
end $$;

revoke all on function public.billing_claim_refetches from public, anon, authenticated;
grant execute on function public.billing_claim_refetches to service_role;

-- The first of these events, as many as fit in half a mebibyte and one at least.
create function public.billing_logged_events(webhook_ids text[]) returns json
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  logged text;
  events text[] := '{}';
  bytes bigint := 0;
begin
  for logged in
    select json_build_object('id', e.id, 'webhook_id', webhook_id, 'event_type', event_type, 'data', data,
      'envelope', envelope, 'created_at', created_at)
    from unnest(webhook_ids) with ordinality asked (webhook_id, place) join public.webhook_events e using (webhook_id)
    order by asked.place
  loop
    events := events || logged;
    bytes := bytes + octet_length(logged);
    exit when bytes >= 524288;
  end loop;
  return '[' || array_to_string(events, ',') || ']';
end $$;

revoke all on function public.billing_logged_events from public, anon, authenticated;
grant execute on function public.billing_logged_events to service_role;

-- Each product that the app sells, with what is known of its price.
create view dodo_internal.offers as
select sold.product_id, p.status, p.is_recurring, p.price, p.fetched_at, jsonb_build_object(
  'product_id', sold.product_id, 'name', p.name, 'price', p.price, 'currency', p.currency, 'interval', p."interval",
  'interval_count', p.interval_count, 'trial_period_days', p.trial_period_days) as shown
from (select product_id from public.plans union select product_id from public.packs) sold
left join public.products p using (product_id);

create function public.billing_catalog() returns json
language sql stable security definer set search_path = '' set jit = off
return json_build_object(
  'tiers', array(
    select json_build_object(
      'name', t.name, 'rank', t.rank, 'features', t.features,
      'product_ids', array(select product_id from public.plans where tier = t.name order by product_id collate "C"),
      'products', array(
        select shown from public.plans join dodo_internal.offers using (product_id)
        where tier = t.name and status is distinct from 'archived' order by price, product_id collate "C"),
      'allowances', array(
        select json_build_object('meter', meter, 'amount', amount, 'period', period) from public.allowances
        where tier = t.name order by meter))
    from public.tiers t order by t.rank, t.name),
  'packs', array(
    select shown || jsonb_build_object('meter', meter, 'amount', amount, 'valid_for_seconds', extract(epoch from valid_for)::bigint)
    from public.packs join dodo_internal.offers using (product_id)
    where status is distinct from 'archived' order by price, product_id collate "C", meter),
  -- For the service: what to fetch, and whether it is time to.
  'sold', array(select product_id from dodo_internal.offers order by product_id),
  'has_one_time', exists (select from dodo_internal.offers where not is_recurring) or exists (select from public.packs),
  'is_stale', exists (select from dodo_internal.offers where fetched_at is null or fetched_at < now() - interval '1 minute'));

revoke all on function public.billing_catalog from public, anon, authenticated;
grant execute on function public.billing_catalog to service_role;

create unlogged table dodo_internal.dodo_calls (made_at timestamptz not null);

-- Counts the calls and returns 0 if they stay under both ceilings, or else the seconds until they would.
create function public.billing_take_dodo_calls(calls integer, a_minute integer, a_second integer) returns float8
language plpgsql security definer set search_path = '' as $$
declare
  wait interval;
begin
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal.dodo_calls', 0));
  delete from dodo_internal.dodo_calls where made_at < clock_timestamp() - interval '61 seconds';
  -- Each span has a margin, since a call reaches Dodo a little after it is counted.
  select max(span + (
    select made_at from dodo_internal.dodo_calls order by made_at desc offset greatest(most - calls, 0) limit 1
  ) - clock_timestamp()) into wait
  from (values (interval '61 seconds', a_minute), (interval '1.1 seconds', a_second)) limits (span, most);
  if wait > '0' then
    return extract(epoch from wait);
  end if;
  insert into dodo_internal.dodo_calls select clock_timestamp() from generate_series(1, calls);
  return 0;
end $$;

revoke all on function public.billing_take_dodo_calls from public, anon, authenticated;
grant execute on function public.billing_take_dodo_calls to service_role;

-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create or replace view public.monthly_recurring_revenue with (security_invoker) as
select currency, count(*) as subscriptions,
       round(sum(recurring_pre_tax_amount::numeric * per_year / 12 / greatest(payment_frequency_count, 1)))::bigint as mrr
from public.subscription_access
join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year)
  on cycles.name = payment_frequency_interval
where status = 'active' and grants_access and on_demand is not true and coalesce(trial_ends_at <= now(), true)
group by currency;

-- What we keep in the API's schema: `open` tables, which anyone may read, `private` tables and
-- views, and each `function` that is for service_role alone.
create function dodo_internal.own_names(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  when 'open' then array['tiers', 'plans', 'allowances', 'packs']
  when 'private' then array[
    'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events', 'billing_settings',
    'products', 'manual_grants', 'erasures', 'ledger_entries', 'pack_grants',
    'subscription_access', 'payment_history', 'active_grants', 'monthly_recurring_revenue']
  when 'function' then array[
    'billing_access', 'billing_checkup', 'billing_schema_version', 'billing_link', 'billing_claim_refetches',
    'billing_catalog', 'billing_take_dodo_calls', 'billing_replace_customer', 'billing_erase',
    'billing_erasure_scope', 'billing_scrub', 'billing_explain', 'billing_usage', 'billing_spend', 'billing_credit',
    'billing_give_back', 'billing_prune_ledger', 'billing_logged_events']
end;

create view dodo_internal.relations as
select oid, relname::text as name, relkind = 'r' as is_table, relrowsecurity, kind = 'private' as is_private
from pg_class join unnest(array['open', 'private']) kind on relname::text = any (dodo_internal.own_names(kind))
where relnamespace = to_regnamespace('public');

create view dodo_internal.setup_findings (finding, example) as
select 'missing_grants', needed || ' on ' || name
from dodo_internal.relations, unnest(array['select', 'insert', 'update']) needed
where (is_table or needed = 'select') and not has_table_privilege('service_role', oid, needed)
union all
select 'missing_grants', 'execute on ' || proname from pg_proc
where pronamespace = to_regnamespace('public') and proname::text = any (dodo_internal.own_names('function'))
  and not has_function_privilege('service_role', oid, 'execute')
union all
select 'open_functions', proname || ' by ' || api_role from pg_proc, unnest(array['anon', 'authenticated']) api_role
where pronamespace = to_regnamespace('public') and proname::text = any (dodo_internal.own_names('function'))
  and has_function_privilege(api_role, oid, 'execute')
union all
select 'no_settings', 'billing_settings' where not exists (select from public.billing_settings)
union all
select 'rls_off', name from dodo_internal.relations where is_table and not relrowsecurity
union all
select 'anon_reads', name from dodo_internal.relations where is_private and has_any_column_privilege('anon', oid, 'select')
union all
-- A view that runs as its owner skips RLS.
select distinct 'anon_reads', v.oid::regclass::text
from dodo_internal.relations r
join pg_depend d on d.refobjid = r.oid and d.classid = 'pg_rewrite'::regclass
join pg_rewrite w on w.oid = d.objid
join pg_class v on v.oid = w.ev_class
where r.is_private and has_any_column_privilege('anon', v.oid, 'select')
  and has_schema_privilege('anon', v.relnamespace, 'usage')
  and not exists (
    select from pg_options_to_table(v.reloptions) where option_name = 'security_invoker' and option_value in ('true', 'on', 'yes', '1'))
union all
select 'user_writes', name || ' by ' || api_role from dodo_internal.relations, unnest(array['anon', 'authenticated']) api_role
where is_table and has_table_privilege(api_role, oid, 'insert, update, delete, truncate')
union all
select 'other_policies', polname || ' on ' || name from dodo_internal.relations r join pg_policy on polrelid = r.oid
where is_private and polpermissive and polname not like 'dodo\_%';

-- Live purchases whose owner Supabase Auth does not know. Without its table there are none.
create function dodo_internal.ownerless_in_auth() returns setof text
language plpgsql stable set search_path = '' as $$
begin
  return query
  select purchase.id || ' of ' || purchase.user_id from (
    select subscription_id, user_id from public.subscription_access where is_open or grants_access
    union all
    select payment_id, user_id from public.active_grants where payment_id is not null
  ) purchase (id, user_id)
  where purchase.user_id is not null
    and not exists (select from auth.users u where u.id::text = purchase.user_id and u.deleted_at is null);
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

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
select 'unmapped_products', product_id from (
  select product_id from public.subscriptions where status in ('active', 'past_due', 'on_hold', 'paused')
  union
  select unnest(product_ids) from public.payment_history where is_one_time and status = 'succeeded'
  except
  (select product_id from public.plans union select product_id from public.packs)) unmapped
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
union all
select 'stuck_erasures', user_id || coalesce(': ' || error_message, '') from public.erasures
where completed_at is null and (error_message is not null or next_attempt_at < now() - interval '1 minute')
union all
select 'refunded_after_use', (u.spent - g.amount + g.taken_back) || ' ' || g.meter || ' of ' || g.payment_id
from public.pack_grants g join dodo_internal.pack_use u on u.grant_id = g.id where u.spent > g.amount - g.taken_back
union all
select distinct 'unshared_refunds', r.refund_id || ' of ' || r.payment_id
from public.refunds r join public.payments p using (payment_id) join public.pack_grants g using (payment_id)
where r.status = 'succeeded' and g.taken_back < g.amount and (r.amount is null or upper(r.currency) <> upper(p.currency))
union all
select 'unknown_owners', dodo_internal.ownerless_in_auth()
union all
select 'double_subscriptions', user_id || ' on ' || tier from public.subscription_access
where user_id = any (array(select user_id from public.subscriptions group by user_id having count(*) > 1))
  and status in ('active', 'past_due', 'on_hold') and not cancel_at_next_billing_date
group by user_id, tier having count(*) > 1;

-- For each kind of trouble that is present: how many there are, and a few of them.
create or replace function public.billing_checkup() returns table (finding text, count bigint, examples text[])
language sql stable security definer set search_path = '' set jit = off set statement_timeout = '14s' as $$
  select finding, count(*), (array_agg(example order by example))[1:5]
  from (table dodo_internal.setup_findings union all table dodo_internal.data_findings) findings
  group by finding
$$;

-- The users and customers that an id or an e-mail address leads to.
create function dodo_internal.whom(query text, out user_ids text[], out customer_ids text[])
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  emails text[] := case when query like '%@%' then array[lower(query)] else '{}' end;
  purchase_id text := coalesce(
    (select payment_id from public.refunds where refund_id = query),
    (select payment_id from public.disputes where dispute_id = query),
    (select coalesce(data ->> 'payment_id', data ->> 'subscription_id') from public.webhook_events where webhook_id = query),
    query);
begin
  select array_agg(user_id), array_agg(customer_id) into user_ids, customer_ids from (
    select user_id, customer_id from public.subscriptions where subscription_id = purchase_id
    union all select user_id, customer_id from public.payments where payment_id = purchase_id
    union all select null, data #>> '{customer,customer_id}' from public.webhook_events where webhook_id = query
    union all select null, dodo_customer_id from public.customers where dodo_customer_id = query
    union all select supabase_user_id, dodo_customer_id from public.users where query in (supabase_user_id, dodo_customer_id)
    union all select user_id, null from public.manual_grants where user_id = query
    union all select user_id, null from dodo_internal.meters where user_id = query
    union all select user_id, null from public.erasures where user_id = query
  ) named;

  -- Whoever paid and is still on the free tier often paid under their login address, with no link.
  begin
    select user_ids || array_agg(id::text), emails || array_agg(lower(email)) into user_ids, emails
    from auth.users where id::text = query or lower(email) = any (emails);
  exception when undefined_table or undefined_column or insufficient_privilege then
    null;
  end;
  if emails <> '{}' then
    customer_ids := customer_ids || array(select dodo_customer_id from public.customers where lower(email) = any (emails));
  end if;

  if cardinality(array_remove(user_ids, null)) is distinct from 1 or query like '%@%' then
    user_ids := user_ids || array(
      select supabase_user_id from public.users where dodo_customer_id = any (customer_ids)
      union select user_id from public.subscriptions where customer_id = any (customer_ids)
      union select user_id from public.payments where customer_id = any (customer_ids));
  end if;
  user_ids := array(select distinct id from unnest(user_ids) id where id is not null order by id);
  customer_ids := array(
    select id from unnest(customer_ids) id where id <> ''
    union select customer_id from unnest(user_ids) who, dodo_internal.customers_of(who));
end $$;

-- Each subscription, and each product in a payment's cart.
create view dodo_internal.explained_purchases as
select s.subscription_id as id, s.customer_id, s.user_id, (dodo_internal.owner_of(s, null)).reason as owned_by,
  s.product_id, s.status, s.created_at, a.tier, coalesce(a.grants_access, false) as counts, a.access_ends_at as ends_at,
  case
    when a.tier is null then 'its product is not in plans, and unmapped_tier is null'
    when s.is_erased then 'its owner was erased'
    when a.grants_access and a.access_ends_at is null then 'it is active'
    when a.grants_access then case when s.status in ('active', 'cancelled') then 'its paid period runs on' else 'its grace period runs on' end
    when a.access_ends_at is not null then
      case when s.status in ('active', 'cancelled') then 'it was cancelled, and its paid period is over'
           else 'a payment failed, and its grace period is over' end
    when s.status in ('past_due', 'on_hold') then 'a payment failed, and it gave no access before that'
    else 'it is ' || s.status
  end as why
from public.subscriptions s left join public.subscription_access a using (subscription_id)
union all
select p.payment_id, p.customer_id, p.user_id, (dodo_internal.owner_of(p, p.subscription_id)).reason,
  bought.product_id, p.status, p.created_at, l.tier, g.counts, null,
  case
    when g.counts then 'it was bought for life'
    when p.status is distinct from 'succeeded' then 'the payment did not succeed'
    when p.is_erased then 'its owner was erased'
    when h.charged_back then 'a dispute was lost'
    when h.refund_status = 'full' then 'it was refunded'
    when bought.product_id is null then 'it pays for a subscription that is not here; run `sync`'
    when exists (select from public.pack_grants k where (k.payment_id, k.product_id) = (p.payment_id, bought.product_id))
      then 'it is a pack, which buys credits and no tier'
    when bought.product_id in (select product_id from public.packs) then 'it is a pack, but was paid for before its `since`'
    when l.tier is null then 'its product is not in plans'
    else 'it is in a subscription''s cart, and not known to be one-time'
  end
from public.payments p
join public.payment_history h using (payment_id)
left join unnest(h.product_ids) bought (product_id) on true
left join public.plans l on l.product_id = bought.product_id
cross join lateral (
  select exists (select from public.active_grants g where g.payment_id = p.payment_id and g.product_id = bought.product_id)
) g (counts)
where bought.product_id is not null or not exists (select from public.subscriptions s where s.subscription_id = p.subscription_id);

create function public.billing_explain(query text) returns json
language plpgsql stable security definer set search_path = '' set jit = off as $$
#variable_conflict use_variable
declare
  whom record := dodo_internal.whom(query);
begin
  return json_build_object(
    'users', array(
      select json_build_object(
        'user_id', a.user_id, 'tier', a.tier,
        'customer_id', (select nullif(dodo_customer_id, '') from public.users where supabase_user_id = a.user_id),
        'erasure', (select case when completed_at is null then 'under way' else 'done' end from public.erasures where user_id = a.user_id))
      from public.billing_access(whom.user_ids) a),
    'purchases', array(
      select to_json(p) from dodo_internal.explained_purchases p
      where customer_id = any (whom.customer_ids) order by created_at desc, id, product_id),
    'grants', array(
      select json_build_object('user_id', user_id, 'tier', tier, 'ends_at', ends_at, 'note', note,
        'counts', id in (select grant_id from public.active_grants a where a.user_id = g.user_id) is true)
      from public.manual_grants g where user_id = any (whom.user_ids) order by created_at desc),
    'usage', array(select to_json(u) from public.billing_usage(whom.user_ids) u),
    'packs', array(
      select json_build_object('user_id', user_id, 'payment_id', payment_id, 'meter', meter, 'amount', amount,
        'spent', coalesce(spent, 0), 'taken_back', taken_back, 'expires_at', expires_at)
      from public.pack_grants left join dodo_internal.pack_use on grant_id = id
      where user_id = any (whom.user_ids) order by granted_at desc, id),
    'entries', array(
      select to_json(e) from public.ledger_entries e where user_id = any (whom.user_ids) order by created_at desc limit 10),
    'events', array(
      select json_build_object('webhook_id', webhook_id, 'event_type', event_type, 'created_at', created_at,
        'processed', processed, 'error_message', error_message)
      from dodo_internal.events_about(whom.customer_ids || array(
        select payment_id from public.payments where customer_id = any (whom.customer_ids)))
      order by created_at desc, webhook_id limit 15));
end $$;

revoke all on function public.billing_explain from public, anon, authenticated;
grant execute on function public.billing_explain to service_role;

-- A change that the service depends on raises this.
create or replace function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 2;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
