-- The facts behind `show`. It puts the access rule's result into words, and decides nothing.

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
    union all select query, null where dodo_internal.is_known_user(query) or exists (select from dodo_internal.members_of(array[query]))
    union all select user_id, null from public.erasures where user_id = query
  ) named;

  -- Whoever paid and is still on the free tier often paid under their login address, with no link.
  select user_ids || array_agg(l.user_id), emails || array_agg(l.address) into user_ids, emails from dodo_internal.logins(array[query], emails) l;
  emails := array_remove(emails, null);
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
    union select unnest(dodo_internal.customers_of(who)) from unnest(user_ids) who);
end $$;

-- Each subscription, and each product in a payment's cart.
create view dodo_internal.explained_purchases as
select s.subscription_id as id, s.customer_id, s.user_id,
  case when s.departed_user_id is null then (dodo_internal.owner_of(s, null)).reason else 'departed' end as owned_by,
  s.product_id, s.status, s.created_at, a.tier, coalesce(a.grants_access, false) as counts, a.access_ends_at as ends_at,
  case
    when a.tier is null then 'its product is not in plans, and unmapped_tier is null'
    when s.is_erased then 'its owner was erased'
    when a.grants_access and a.access_ends_at is null then 'it is active'
    when a.grants_access then case when a.needs_payment then 'its grace period runs on' else 'its paid period runs on' end
    when s.unknown_at is not null then 'it is long overdue, and Dodo does not know it'
    when a.undone_by = 'chargeback' then 'a payment was charged back, and none was made since'
    when a.undone_by = 'refund' then 'its period''s payment was refunded, and refund_ends_access is set'
    when a.access_ends_at is not null then
      case when a.needs_payment then 'a payment failed, and its grace period is over'
           when a.cancel_at_next_billing_date then 'it was cancelled, and its paid period is over'
           else 'its term is over' end
    when a.needs_payment then 'a payment failed, and it gave no access before that'
    else 'it is ' || s.status
  end as why
from public.subscriptions s left join public.subscription_access a using (subscription_id)
union all
select p.payment_id, p.customer_id, p.user_id,
  case when p.departed_user_id is null then (dodo_internal.owner_of(p, p.subscription_id)).reason else 'departed' end,
  bought.product_id, p.status, p.created_at, l.tier, g.counts, case when h.undone_by is null then t.ends_at end,
  case
    when g.counts and t.seconds is not null then 'it is a pass that has not run out'
    when g.counts then 'it was bought for life'
    when p.status is distinct from 'succeeded' then 'the payment did not succeed'
    when p.is_erased then 'its owner was erased'
    when h.undone_by = 'chargeback' then 'a dispute was lost'
    when h.undone_by = 'refund' then 'it was refunded'
    when t.ends_at <= now() then 'it is a pass that has run out'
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
left join dodo_internal.bought_terms t on (t.payment_id, t.product_id) = (p.payment_id, bought.product_id)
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
    'members', array(
      select to_jsonb(m) || jsonb_build_object('seats', dodo_internal.seats_of(m.owner_id), 'email', dodo_internal.people(array[m.user_id]) #> '{0,label}')
      from (select * from dodo_internal.members_of(whom.user_ids) order by owner_id, can_manage desc, user_id limit 100) m),
    'purchases', array(
      select to_jsonb(p) || jsonb_build_object('product_name', (select r.name from public.products r where r.product_id = p.product_id))
      from dodo_internal.explained_purchases p
      where customer_id = any (whom.customer_ids) order by created_at desc, id, product_id),
    'grants', array(
      select json_build_object('id', id, 'user_id', user_id, 'tier', tier, 'ends_at', ends_at, 'note', note,
        'counts', id in (select grant_id from public.active_grants a where a.user_id = g.user_id) is true)
      from public.manual_grants g where user_id = any (whom.user_ids) order by created_at desc),
    'usage', array(select to_json(u) from public.billing_usage(whom.user_ids) u),
    'packs', array(
      select json_build_object('user_id', g.user_id, 'payment_id', payment_id, 'meter', g.meter, 'amount', amount,
        'spent', coalesce(spent, 0), 'taken_back', taken_back, 'expires_at', expires_at)
      from public.pack_grants g left join dodo_internal.credit_pots using (id)
      where g.user_id = any (whom.user_ids) order by granted_at desc, id),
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
