-- The rules of schema version 2: access, owners, holds and erasure. supabase/schemas has them by topic.

call dodo_internal.lock_everything();

-- The signed-in user, from where auth.uid() looks. Text, because third-party auth has ids that are no UUIDs.
create or replace function dodo_internal.caller_id() returns text
language sql stable set search_path = ''
return coalesce(
  nullif(current_setting('request.jwt.claim.sub', true), ''),
  nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub');

-- Marks a subscription whose newest events share a timestamp and disagree on more than being pending.
create function dodo_internal.merge_tie(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
begin
  if incoming.event_at > stored.event_at then
    merged.is_tied := false;
  elsif incoming.event_at = stored.event_at and incoming.event_tiebreak <> stored.event_tiebreak and not stored.is_tied
    and 'pending' not in (incoming.status, stored.status)
    and (incoming.status, incoming.product_id, incoming.quantity, incoming.cancel_at_next_billing_date, incoming.scheduled_change)
      is distinct from (stored.status, stored.product_id, stored.quantity, stored.cancel_at_next_billing_date, stored.scheduled_change)
  then
    merged.is_tied := true;
    merged.refetched_at := 'epoch';
  end if;
  return merged;
end $$;

-- The events about some customers and payments.
create function dodo_internal.events_about(subjects text[]) returns setof public.webhook_events
language sql stable set search_path = '' as $$
  select * from public.webhook_events
  where left(coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id', data ->> 'payment_id'), 255) = any ($1)
$$;

-- A delivery is applied before it is logged, so each of its rows names it, and is dropped if that id
-- was processed. The column only carries the id this far: stored, it would depend on the order of arrival.
create function dodo_internal.skip_processed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  if (select processed from public.webhook_events where webhook_id = new.delivery_id) then
    return null;
  end if;
  new.delivery_id := null;
  return new;
end $$;

create trigger dodo_apply_once before insert on public.customers for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.subscriptions for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.payments for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.refunds for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.disputes for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();

create or replace view public.payment_history with (security_invoker) as
select p.user_id, p.payment_id, p.status, p.subscription_id, p.total_amount, p.tax, p.currency,
       p.payment_method, p.card_network, p.card_last_four, p.invoice_url, p.created_at,
       -- A payment that starts several subscriptions names none of them in subscription_id.
       p.subscription_id is null and coalesce(p.subscription_ids, '[]') = '[]' as is_one_time,
       array(select jsonb_path_query(p.product_cart, '$[*].product_id') #>> '{}') as product_ids,
       refunded.amount as refunded_amount,
       case when p.refund_status = 'full' or refunded.whole or nullif(refunded.amount, 0) >= p.total_amount then 'full'
            when p.refund_status = 'partial' or refunded.count > 0 then 'partial' end as refund_status,
       dispute.dispute_status, coalesce(dispute.charged_back, false) as charged_back
from public.payments p
cross join lateral (
  -- Amounts in different currencies are never added or compared.
  select count(*), bool_or(not r.is_partial) as whole,
         least(coalesce(sum(greatest(r.amount, 0)) filter (where r.currency is null or upper(r.currency) = upper(p.currency)), 0),
           9223372036854775807)::bigint as amount
  from public.refunds r where r.payment_id = p.payment_id and r.status = 'succeeded'
) refunded
left join lateral (
  select d.dispute_status, d.dispute_status in ('dispute_lost', 'dispute_accepted', 'dispute_expired') as charged_back
  from public.disputes d where d.payment_id = p.payment_id
  order by charged_back desc, d.created_at desc nulls last, d.dispute_id limit 1
) dispute on true;

-- The lower of the tiers that two products buy. Null if the first buys none.
create function dodo_internal.lower_tier(product text, earlier_product text) returns text
language plpgsql stable set search_path = '' as $$
begin
  return (
    select t.name from unnest(array[product, earlier_product]) with ordinality bought (product_id, place)
    left join public.plans p using (product_id)
    left join public.tiers t on t.name = coalesce(p.tier, (select unmapped_tier from public.billing_settings where id))
    where t.name is not null or bought.place = 1
    order by t.rank nulls first, bought.place limit 1);
end $$;

grant execute on function dodo_internal.lower_tier to service_role;

create or replace view public.subscription_access with (security_invoker) as
select s.user_id, s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
       lower(s.payment_period_interval) as payment_frequency_interval, s.payment_frequency_count,
       s.trial_period_days, s.created_at, s.previous_billing_date, s.next_billing_date,
       coalesce(s.cancel_at_next_billing_date, false) as cancel_at_next_billing_date, s.cancelled_at,
       t.name as tier, t.rank,
       s.status in ('active', 'past_due') as is_running,
       s.status in ('active', 'past_due', 'on_hold', 'paused') and not s.is_erased as is_open,
       coalesce(access.until > now(), false) as grants_access,
       nullif(access.until, 'infinity') as access_ends_at,
       least(s.trial_cut_at, case when s.trial_period_days > 0 then
         s.created_at + least(s.trial_period_days, 100000) * interval '24 hours' end) as trial_ends_at,
       s.on_demand, s.customer_id, s.scheduled_change
from public.subscriptions s
left join public.plans p on p.product_id = s.product_id
-- With no unmapped_tier, a product that is not a plan is another app's, and has no row here.
join public.tiers t on t.name = case
  when s.before_hold is null then coalesce(p.tier, (select unmapped_tier from public.billing_settings where id))
  else dodo_internal.lower_tier(s.product_id, s.before_hold ->> 'product_id') end
cross join lateral (
  select case
    when s.is_erased then null
    when s.status = 'active' then coalesce(case when s.cancel_at_next_billing_date then s.next_billing_date end, 'infinity')
    when s.status = 'cancelled' and s.cancel_at_next_billing_date then s.next_billing_date
    -- A hold never grants more than the user had before it.
    when s.paused_at is not null or s.before_hold ->> 'status' <> 'active' then null
    -- Dodo's API leaves the deadline out, and its longest grace is 30 days.
    when s.status = 'past_due' then
      coalesce(s.past_due_ends_at, least(coalesce(s.on_hold_since, nullif(s.event_at, 'epoch')), s.next_billing_date) + interval '720 hours')
    when s.status = 'on_hold' then s.on_hold_since + (select on_hold_grace from public.billing_settings where id)
  end as until
) access;

-- Whether a product in a payment's cart is owned for life. A function, since few payments get this
-- far and the plan of `payment_history` is costly to start.
create function dodo_internal.is_owned_for_life(payment text, product text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return exists (
    select from public.payment_history h
    where h.payment_id = payment and h.status = 'succeeded' and h.refund_status is distinct from 'full' and not h.charged_back
      -- A subscription's cart may list its recurring product too.
      and (h.is_one_time or exists (select from public.products where product_id = product and not is_recurring)));
end $$;

grant execute on function dodo_internal.is_owned_for_life to service_role;

-- Everything that grants a tier right now.
create or replace view public.active_grants with (security_invoker) as
select user_id, product_id, tier, rank, subscription_id, null as payment_id, 'subscription' as source, created_at,
       trial_ends_at, null::uuid as grant_id
from public.subscription_access where grants_access
union all
select p.user_id, l.product_id, t.name, t.rank, null, p.payment_id, 'lifetime', p.created_at, null, null
from public.payments p
join public.plans l on p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', l.product_id))
join public.tiers t on t.name = l.tier
where p.product_cart is not null and not p.is_erased and dodo_internal.is_owned_for_life(p.payment_id, l.product_id)
union all
select g.user_id, null, t.name, t.rank, null, null, 'manual', g.created_at, null, g.id
from public.manual_grants g
join public.tiers t on t.name = g.tier
where coalesce(g.ends_at, 'infinity') > now();

-- One row for each id, known or not. PL/pgSQL, so that the query is planned once a connection.
create or replace function public.billing_access(user_ids text[])
returns table (user_id text, tier text, rank integer, active boolean, features jsonb, subscription json)
language plpgsql stable
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select asked.id, t.name, t.rank, best.tier is not null, t.features, shown.subscription
  from unnest(user_ids) asked (id)
  left join lateral (
    select s.grants_access, s.tier, s.rank, row_to_json(fields) as subscription
    from public.subscription_access s, lateral (
      select s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
             s.payment_frequency_interval, s.payment_frequency_count, s.trial_period_days, s.created_at,
             s.previous_billing_date, s.next_billing_date, s.cancel_at_next_billing_date, s.cancelled_at,
             s.access_ends_at, s.trial_ends_at, s.scheduled_change
    ) fields
    where s.user_id = asked.id and (s.grants_access or s.is_open)
    order by s.grants_access desc, s.rank desc, s.is_running desc, s.created_at desc nulls last, s.subscription_id
    limit 1
  ) shown on true
  left join lateral (
    select g.tier, g.rank from public.active_grants g
    where g.user_id = asked.id and g.source <> 'subscription' order by g.rank desc, g.tier limit 1
  ) other on true
  cross join lateral (
    select case when shown.grants_access and shown.rank >= coalesce(other.rank, shown.rank) then shown.tier else other.tier end
  ) best (tier)
  join public.tiers t on t.name = coalesce(best.tier, (select b.free_tier from public.billing_settings b where b.id));
end $$;

-- It runs for every gated query of the app, so it asks only whether some grant is high enough.
create or replace function dodo_internal.caller_has_tier(tier_name text) returns boolean
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  caller text := dodo_internal.caller_id();
begin
  -- Apart, since most who pass are subscribers, and the other sources take time to start.
  if exists (
    select from public.active_grants g
    where g.user_id = caller and g.source = 'subscription' and g.rank >= (select rank from public.tiers where name = tier_name))
  then
    return true;
  end if;
  return exists (
    select from public.tiers t where t.name = tier_name and caller is not null and t.rank <= coalesce(
      (select max(g.rank) from public.active_grants g where g.user_id = caller),
      (select f.rank from public.tiers f where f.name = (select free_tier from public.billing_settings where id))));
end $$;

-- Purchases, links and plans take turns, so each writer sees all that came before it and a link
-- cannot miss a webhook. One lock, taken ahead of any row lock, cannot deadlock as a lock for each
-- customer would; the service writes in bulk, so turns are few. Reads never wait for it.
--
-- A waiting request holds a connection of the pool that the app's own reads need. So however many
-- instances there are, only three of our requests wait for long, and the rest try again later.
create or replace function dodo_internal.take_turn() returns trigger
language plpgsql set search_path = '' as $$
declare
  turn constant bigint := hashtextextended('dodo_internal', 0);
  usual_timeout text;
  has_seat boolean;
begin
  if not pg_try_advisory_xact_lock(turn) then
    usual_timeout := current_setting('lock_timeout');
    if current_setting('request.headers', true) like '%"dodo-supabase/%' then
      has_seat := exists (select from generate_series(1, 3) seat where pg_try_advisory_xact_lock(turn + seat));
      perform set_config('lock_timeout', case when has_seat then '2s' else '50ms' end, true);
    end if;
    perform pg_advisory_xact_lock(turn);
    perform set_config('lock_timeout', usual_timeout, true);
  end if;
  return new;
end $$;
create trigger dodo_take_turn before insert or update or delete on public.refunds
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.disputes
  execute function dodo_internal.take_turn();

-- When an import overtook a webhook and agrees with it, takes what only the webhook carries.
create function dodo_internal.fill_import(stored anyelement, outdated anyelement, unlisted text[]) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  if stored.event_tiebreak <> '' or stored.status is distinct from outdated.status then
    return stored;
  end if;
  return jsonb_populate_record(stored, (
    select jsonb_object_agg(key, value) from jsonb_each(to_jsonb(outdated))
    where key = any (unlisted) and to_jsonb(stored) -> key = 'null'));
end $$;

-- The API leaves the deadline of a grace period out, so the stored one stays while it is about the same renewal.
create function dodo_internal.deadline_after_import(merged public.subscriptions, stored public.subscriptions)
returns timestamptz language sql stable set search_path = ''
return case when merged.status = 'past_due' and (merged.next_billing_date <> stored.next_billing_date) is not true
  then merged.past_due_ends_at end;

-- Keeps the newest claim of the metadata, whether or not its event wins, and the operator's word:
-- writing user_id by hand assigns the purchase, and clearing it withdraws everything.
create function dodo_internal.merge_claims(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
declare
  merged record := winner;
begin
  if (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.claimed_at, stored.claimed_user_id)
    or stored.claimed_at is null
  then
    merged.claimed_user_id := incoming.claimed_user_id;
    merged.claimed_at := incoming.claimed_at;
  else
    merged.claimed_user_id := stored.claimed_user_id;
    merged.claimed_at := stored.claimed_at;
  end if;

  if (incoming.user_id, incoming.assigned_user_id) is distinct from (stored.user_id, stored.assigned_user_id) then
    if incoming.user_id is distinct from stored.user_id then
      merged.assigned_user_id := incoming.user_id;
    end if;
    if incoming.user_id is null and stored.user_id is not null then
      merged.claimed_user_id := null;
      merged.claimed_at := null;
    end if;
    merged.assigned_at := case when merged.assigned_user_id is not null then now() end;
    merged.overruled_user_id := merged.claimed_user_id;
    merged.overruled_at := merged.claimed_at;
  elsif incoming.claimed_at <= stored.assigned_at and (stored.overruled_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.overruled_at, stored.overruled_user_id))
  then
    -- A late event shows what the metadata said when the operator overruled it.
    merged.overruled_user_id := incoming.claimed_user_id;
    merged.overruled_at := incoming.claimed_at;
  end if;
  return merged;
end $$;

-- The first rule that names someone. `parent_id` is a payment's subscription.
create function dodo_internal.owner_of(purchase anyelement, parent_id text, out owner text, out reason text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if purchase.claimed_user_id is not distinct from purchase.overruled_user_id then
    owner := purchase.assigned_user_id;
    reason := 'operator';
  end if;
  if owner is null and parent_id is not null then
    -- A renewal repeats its subscription's metadata, or has none.
    select s.user_id, 'subscription' into owner, reason from public.subscriptions s
    where s.subscription_id = parent_id and coalesce(s.claimed_user_id, s.assigned_user_id) is not null
      and (purchase.claimed_user_id is null or purchase.claimed_user_id in (s.claimed_user_id, s.overruled_user_id));
  end if;
  if owner is null and purchase.claimed_user_id is not null then
    select h.to_user_id into owner from dodo_internal.handovers h
    where h.customer_id = purchase.customer_id and h.from_user_id = purchase.claimed_user_id
      and h.handed_at >= coalesce(purchase.created_at, '-infinity');
    reason := case when owner is null then 'metadata' else 'handover' end;
    owner := coalesce(owner, purchase.claimed_user_id);
  end if;
  if owner is null then
    select u.supabase_user_id, 'link' into owner, reason from public.users u where u.dodo_customer_id = purchase.customer_id
    order by u.deleted_at is not null, u.created_at, u.supabase_user_id limit 1;
  end if;
end $$;

-- Gives a merged row its owner, and the owner a row in `users`.
create function dodo_internal.merge_owner(winner anyelement, stored anyelement, incoming anyelement, parent_id text)
returns anyelement language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
  chosen record;
begin
  if coalesce(incoming.claimed_user_id, incoming.assigned_user_id, incoming.user_id, stored.user_id) is not null then
    merged := dodo_internal.merge_claims(winner, stored, incoming);
  end if;
  chosen := dodo_internal.owner_of(merged, parent_id);
  merged.user_id := chosen.owner;
  if chosen.reason <> 'link' and merged.user_id is distinct from stored.user_id then
    insert into public.users (supabase_user_id) values (merged.user_id) on conflict do nothing;
  end if;
  return merged;
end $$;

create function dodo_internal.merge_hold(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  seen public.subscriptions;
  seen_at timestamptz;
  events timestamptz[] := stored.on_hold_times;
  imports timestamptz[] := array[stored.hold_found_at];
  bound timestamptz := coalesce(stored.off_hold_at, '-infinity');
begin
  if merged.status not in ('past_due', 'on_hold') then
    return jsonb_populate_record(merged, '{"on_hold_since": null, "on_hold_times": null, "off_hold_at": null,
      "before_hold": null, "hold_found_at": null}');
  end if;

  merged.before_hold := stored.before_hold;
  foreach seen in array array[stored, incoming] loop
    if seen.status not in ('past_due', 'on_hold') then
      -- `pending` loses a tie with a hold, so it counts from just before its event.
      seen_at := seen.event_at - case seen.status when 'pending' then interval '1 microsecond' else '0' end;
      if (seen_at, seen.event_tiebreak) >= (bound, coalesce(merged.before_hold ->> 'tiebreak', '')) then
        bound := seen_at;
        merged.before_hold :=
          jsonb_build_object('status', seen.status, 'product_id', seen.product_id, 'tiebreak', seen.event_tiebreak);
      end if;
    elsif seen.event_tiebreak <> '' then
      events := events || seen.event_at;
    elsif seen.event_at > 'epoch' then
      imports := imports || seen.event_at;
    end if;
  end loop;
  -- A start written by hand.
  if incoming.event_at = coalesce(stored.event_at, 'epoch') and incoming.on_hold_since is distinct from stored.on_hold_since then
    events := events || incoming.on_hold_since;
  end if;

  merged.off_hold_at := nullif(bound, '-infinity');
  merged.hold_found_at := (select min(moment) from unnest(imports) moment where moment > bound);
  merged.on_hold_times := coalesce(
    (select array_agg(distinct moment order by moment) from unnest(events) moment where moment > bound),
    case when merged.hold_found_at is null then array[now()] end);
  if merged.on_hold_times[1] <= coalesce(merged.hold_found_at, 'infinity') then
    merged.on_hold_since := merged.on_hold_times[1];
  else
    -- The API does not say when a hold began. Most begin when a charge falls due.
    select coalesce(max(due), merged.hold_found_at) into merged.on_hold_since
    from unnest(array[merged.previous_billing_date, merged.next_billing_date]) due
    where due > bound and due <= merged.hold_found_at;
  end if;
  return merged;
end $$;

-- The moment at which this row shows its trial to have been cut short, if it does.
create function dodo_internal.trial_cut_at(s public.subscriptions) returns timestamptz
language plpgsql stable set search_path = '' as $$
declare
  planned_end timestamptz := s.created_at + least(s.trial_period_days, 100000) * interval '24 hours';
begin
  return case when s.previous_billing_date > s.created_at and s.previous_billing_date < planned_end
    and s.next_billing_date not between planned_end - interval '1 hour' and planned_end + interval '1 hour'
    then s.previous_billing_date end;
end $$;

create function dodo_internal.merge_subscription() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  outdated boolean := (new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak);
  merged public.subscriptions := new;
begin
  if outdated then
    merged := dodo_internal.fill_import(old, new, '{past_due_ends_at, expires_at, addons}');
  end if;
  if merged.event_tiebreak = '' and merged.past_due_ends_at is not null then
    merged.past_due_ends_at := dodo_internal.deadline_after_import(merged, old);
  end if;
  if new.event_at = old.event_at or old.is_tied then
    merged := dodo_internal.merge_tie(merged, old, new);
  end if;
  merged := dodo_internal.merge_owner(merged, old, new, null);
  if merged.status in ('past_due', 'on_hold') or num_nonnulls(merged.on_hold_since, merged.on_hold_times) > 0 then
    merged := dodo_internal.merge_hold(merged, old, new);
  end if;
  if new.trial_period_days > 0 then
    merged.trial_cut_at := least(old.trial_cut_at, dodo_internal.trial_cut_at(new));
  end if;
  merged.is_erased := dodo_internal.is_erased(merged.user_id, merged.customer_id, merged.is_erased);
  if merged.is_erased then
    -- An upsert comes here as an insert first, before the stored row shows whose it really is.
    if tg_op = 'UPDATE' or not exists (select from public.subscriptions where subscription_id = new.subscription_id) then
      merged := dodo_internal.row_without_details(merged);
    end if;
  end if;
  if outdated and merged *= old then
    return null;
  end if;
  return merged;
end $$;

create function dodo_internal.merge_payment() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  outdated boolean := (new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak);
  merged public.payments := new;
begin
  if outdated then
    merged := dodo_internal.fill_import(old, new, '{
      webhook_data, business_id, billing, tax, settlement_amount, settlement_tax, settlement_currency, product_cart,
      refunds, disputes, error_code, error_message, payment_link, discount_id, card_issuing_country, card_type}');
  end if;
  merged := dodo_internal.merge_owner(merged, old, new, merged.subscription_id);
  merged.is_erased := dodo_internal.is_erased(merged.user_id, merged.customer_id, merged.is_erased);
  if merged.is_erased then
    if tg_op = 'UPDATE' or not exists (select from public.payments where payment_id = new.payment_id) then
      merged := dodo_internal.row_without_details(merged);
    end if;
  end if;
  if outdated and merged *= old then
    return null;
  end if;
  return merged;
end $$;

create or replace trigger dodo_newer_wins before insert or update on public.subscriptions for each row
  execute function dodo_internal.merge_subscription();
create or replace trigger dodo_newer_wins before insert or update on public.payments for each row
  execute function dodo_internal.merge_payment();

create or replace procedure dodo_internal.choose_current_subscription(user_ids text[])
language plpgsql
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  with choice as materialized (
    select changed.id, (
      select s.subscription_id from public.subscription_access s
      where s.user_id = changed.id and s.is_open
      order by s.is_running desc, s.rank desc, s.created_at desc nulls last, s.subscription_id
      limit 1)
    from (select distinct unnest(user_ids)) changed (id)
  )
  update public.users u set current_subscription_id = choice.subscription_id, updated_at = now()
  from choice
  where u.supabase_user_id = choice.id and u.current_subscription_id is distinct from choice.subscription_id;
end $$;

-- Ranks matter only to users who have subscriptions to choose between.
create or replace function dodo_internal.ranks_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  user_ids text[] := array(
    select user_id from public.subscriptions where user_id is not null group by user_id having count(*) > 1);
begin
  call dodo_internal.choose_current_subscription(user_ids);
  return null;
end $$;

create or replace function dodo_internal.claim_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  if exists (select from public.payments where subscription_id = new.subscription_id) then
    update public.payments set user_id = user_id where subscription_id = new.subscription_id;
  end if;
  return null;
end $$;

create or replace trigger dodo_claimed after insert on public.subscriptions for each row
  when (coalesce(new.claimed_user_id, new.assigned_user_id) is not null) execute function dodo_internal.claim_changed();
create or replace trigger dodo_claimed_anew after update on public.subscriptions for each row
  when ((new.user_id, new.claimed_user_id, new.assigned_user_id, new.overruled_user_id)
    is distinct from (old.user_id, old.claimed_user_id, old.assigned_user_id, old.overruled_user_id))
  execute function dodo_internal.claim_changed();

create or replace function dodo_internal.links_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  user_ids text[];
  customer_ids text[];
begin
  if tg_op = 'INSERT' then
    select array_agg(supabase_user_id), array_agg(dodo_customer_id) into user_ids, customer_ids
    from new_rows where dodo_customer_id is not null;
  else
    user_ids := array[new.supabase_user_id];
    customer_ids := array[old.dodo_customer_id, new.dodo_customer_id];
  end if;
  if user_ids is not null then
    update public.subscriptions set user_id = user_id where customer_id = any (customer_ids) and claimed_user_id is null;
    update public.payments set user_id = user_id where customer_id = any (customer_ids) and claimed_user_id is null;
    call dodo_internal.choose_current_subscription(user_ids);
  end if;
  return null;
end $$;

-- A row of any mirrored table.
create function dodo_internal.row_without_details(mirrored anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  return jsonb_populate_record(mirrored, (
    select jsonb_object_agg(detail, null::text) from unnest(array[
      'name', 'email', 'customer_name', 'customer_email', 'billing', 'metadata', 'card_last_four', 'card_network',
      'card_type', 'card_issuing_country', 'payment_link', 'invoice_url', 'error_message', 'webhook_data', 'refunds',
      'disputes', 'reason', 'remarks']) detail));
end $$;

-- An event's data. Dodo adds fields, so this names the text that may stay, and not what must go.
create function dodo_internal.json_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  if jsonb_typeof(data) = 'array' then
    return (select coalesce(jsonb_agg(dodo_internal.json_without_details(item)), '[]') from jsonb_array_elements(data) item);
  elsif jsonb_typeof(data) <> 'object' then
    return data;
  end if;
  return (
    select coalesce(jsonb_object_agg(key, case
      -- A replay must still find the owner.
      when key = 'metadata' and jsonb_typeof(value) = 'object' then (
        select coalesce(jsonb_object_agg(entry.key, entry.value), '{}') from jsonb_each(value) entry
        where entry.value #>> '{}' in (select user_id from public.erasures))
      else dodo_internal.json_without_details(value) end), '{}')
    from jsonb_each(data)
    where key !~ '^(billing|card_.*|tax_id|phone_number|custom_field_responses)$' and case jsonb_typeof(value)
      when 'string' then key ~ '(^|_)(id|at|date|status|stage|type|currency|interval|code|amount|quantity|method)$'
      when 'array' then key like '%\_ids' or not value @? '$[*] ? (@.type() == "string")'
      else true end);
end $$;

-- Whether a purchase is an erased user's. One that has lost its owner stays as it was.
create function dodo_internal.is_erased(owner text, customer text, was_erased boolean) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if owner is null then
    return was_erased or exists (select from public.customers where dodo_customer_id = customer and is_erased);
  end if;
  return exists (select from public.erasures where user_id = owner and erased_at is not null);
end $$;

create function dodo_internal.blank_customer() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  return dodo_internal.row_without_details(new);
end $$;

create trigger dodo_blank before insert or update on public.customers for each row
  when (new.is_erased) execute function dodo_internal.blank_customer();

-- The purchase decides if it is known, so that another user's on the same customer is left alone.
create function dodo_internal.is_about_erased(payment text, subscription text, customer text) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  answer boolean;
begin
  -- One at a time, since every logged event comes here and the first that it names nearly always tells.
  if payment is not null then
    select is_erased into answer from public.payments where payment_id = payment;
  end if;
  if answer is null and subscription is not null then
    select is_erased into answer from public.subscriptions where subscription_id = subscription;
  end if;
  if answer is null then
    select is_erased into answer from public.customers where dodo_customer_id = customer;
  end if;
  return coalesce(answer, false);
end $$;

create function dodo_internal.blank_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if dodo_internal.is_about_erased(new.payment_id, null, to_jsonb(new) ->> 'customer_id') then
    return dodo_internal.row_without_details(new);
  end if;
  return new;
end $$;

create trigger dodo_blank before insert or update on public.refunds for each row execute function dodo_internal.blank_reversal();
create trigger dodo_blank before insert or update on public.disputes for each row execute function dodo_internal.blank_reversal();

create function dodo_internal.blank_event() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if dodo_internal.is_about_erased(new.data ->> 'payment_id', new.data ->> 'subscription_id',
    coalesce(new.data #>> '{customer,customer_id}', new.data ->> 'customer_id'))
  then
    new.data := dodo_internal.json_without_details(new.data);
    -- It may quote the row.
    new.error_message := case when new.error_message is not null then 'The cause was erased; `replay` shows it' end;
  end if;
  return new;
end $$;

create trigger dodo_blank before insert or update of data on public.webhook_events for each row
  execute function dodo_internal.blank_event();

-- The customers that the user is or was tied to. One is their own unless someone else has more of a claim to it.
create function dodo_internal.customers_of(who text) returns table (customer_id text, is_own boolean)
language sql stable set search_path = '' as $$
  with ties (id, is_link) as (
    select dodo_customer_id, true from public.users where supabase_user_id = $1
    union select linked_customer_id, true from public.erasures where user_id = $1
    union select unnest(customer_ids), false from public.erasures where user_id = $1
    union select customer_id, false from public.subscriptions where user_id = $1
    union select customer_id, false from public.payments where user_id = $1
  )
  select id, not exists (
    select from (
      select supabase_user_id, true from public.users where dodo_customer_id = tied.id
      union all select user_id, false from public.subscriptions where customer_id = tied.id
      union all select user_id, false from public.payments where customer_id = tied.id
    ) other (user_id, is_link)
    where other.user_id <> $1 and (other.is_link or not tied.is_link)
      and other.user_id not in (select user_id from public.erasures))
  from (select id, bool_or(is_link) as is_link from ties where id <> '' group by id) tied
$$;

-- Records the request and no more, so it never waits for Dodo or for the billing lock.
create function public.billing_erase(user_id text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if coalesce(user_id, '') = '' then
    raise exception 'user_id is empty' using errcode = '22023';
  end if;
  insert into public.erasures (user_id, linked_customer_id, customer_ids)
  values (billing_erase.user_id, (select dodo_customer_id from public.users where supabase_user_id = billing_erase.user_id),
    array(select customer_id from dodo_internal.customers_of(billing_erase.user_id)))
  on conflict on constraint erasures_pkey do update set completed_at = null, next_attempt_at = now();
end $$;

-- What the service must ask Dodo about, cancel and overwrite.
create function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as (select * from dodo_internal.customers_of($1))
  select json_build_object(
    'customer_ids', array(select customer_id from tied),
    'own_customer_ids', array(select customer_id from tied where is_own),
    'billing_ids', array(
      select s.subscription_id from public.subscriptions s
      where s.customer_id in (select customer_id from tied) and s.status not in ('cancelled', 'expired', 'failed')
        and coalesce(s.user_id = $1, s.customer_id in (select customer_id from tied where is_own))
        -- Another app's subscription is not ours to end.
        and exists (select from public.subscription_access a where a.subscription_id = s.subscription_id)))
$$;

-- Writes to all that is about the user, which has the triggers look at it again.
create procedure dodo_internal.blank_all(who text)
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  tied text[] := array(select customer_id from dodo_internal.customers_of(who));
  paid text[];
begin
  -- The updates below must not set all this off again.
  perform set_config('dodo_internal.is_blanking', 'on', true);
  insert into public.customers (dodo_customer_id, is_erased)
  select customer_id, true from dodo_internal.customers_of(who) where is_own order by customer_id
  on conflict (dodo_customer_id) do update set is_erased = true;
  update public.subscriptions set user_id = user_id where customer_id = any (tied) and coalesce(user_id = who, true);
  update public.payments set user_id = user_id where customer_id = any (tied) and coalesce(user_id = who, true);

  paid := array(select payment_id from public.payments where customer_id = any (tied) and is_erased);
  -- A refund or a dispute may have come before its payment, or without it.
  paid := paid || array(
    select data ->> 'payment_id' from dodo_internal.events_about(tied) where event_type like 'refund.%');
  update public.refunds set reason = reason where payment_id = any (paid);
  update public.disputes set remarks = remarks where payment_id = any (paid);
  update public.webhook_events set data = data
  where webhook_id in (select webhook_id from dodo_internal.events_about(tied || paid));
  perform set_config('dodo_internal.is_blanking', '', true);
end $$;

-- Removes the details, and with them the access. The attempt's lease starts anew.
create function public.billing_scrub(who text) returns json
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  -- This first write takes the billing lock, before any row's.
  update public.subscriptions set user_id = user_id where false;
  update public.erasures set erased_at = coalesce(erased_at, now()) where user_id = who;
  delete from public.manual_grants where user_id = who;
  update public.users set login_email_digest = null, login_seen_at = null where supabase_user_id = who;
  call dodo_internal.blank_all(who);
  update public.erasures set next_attempt_at = now() + interval '2 minutes' where user_id = who;
  return public.billing_erasure_scope(who);
end $$;

-- A purchase that turns up after the erasure, or comes back to life, may be billing: take the steps again.
create function dodo_internal.erase_again() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  who text;
begin
  if current_setting('dodo_internal.is_blanking', true) = 'on' then
    return null;
  end if;
  for who in
    update public.erasures set completed_at = null, next_attempt_at = now()
    where erased_at is not null and (user_id = new.user_id or new.user_id is null and new.customer_id = any (customer_ids))
    returning user_id
  loop
    call dodo_internal.blank_all(who);
  end loop;
  return null;
end $$;

create trigger dodo_erase_new after insert on public.subscriptions for each row
  when (new.is_erased) execute function dodo_internal.erase_again();
create trigger dodo_erase_changed after update on public.subscriptions for each row
  when (new.is_erased and (not old.is_erased or new.status <> old.status and new.status not in ('cancelled', 'expired', 'failed')))
  execute function dodo_internal.erase_again();
create trigger dodo_erase_new after insert on public.payments for each row
  when (new.is_erased) execute function dodo_internal.erase_again();
create trigger dodo_erase_changed after update on public.payments for each row
  when (new.is_erased and not old.is_erased) execute function dodo_internal.erase_again();

revoke all on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub from public, anon, authenticated;
grant execute on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub to service_role;

drop function dodo_internal.merge_purchase, dodo_internal.off_hold_at;

-- Fills the new columns where a row has something to put in them. No trigger fires, the app's
-- included: to the app, nothing has happened.
do $$
declare
  purchases regclass;
  paused name[];
  trigger_name name;
begin
  foreach purchases in array array['public.subscriptions', 'public.payments']::regclass[] loop
    paused := array(select tgname from pg_trigger where tgrelid = purchases and not tgisinternal and tgenabled = 'O');
    foreach trigger_name in array paused loop
      execute format('alter table %s disable trigger %I', purchases, trigger_name);
    end loop;

    -- Version 1 kept the operator's word as a claim, which the metadata then contradicts.
    execute format($fill$
      update %s set assigned_user_id = claimed_user_id, assigned_at = claimed_at,
        overruled_user_id = metadata ->> 'supabase_user_id', overruled_at = claimed_at
      where claimed_user_id <> metadata ->> 'supabase_user_id'
    $fill$, purchases);
    if purchases = 'public.subscriptions'::regclass then
      update public.subscriptions s set trial_cut_at = dodo_internal.trial_cut_at(s)
      where trial_period_days > 0 and previous_billing_date > created_at and dodo_internal.trial_cut_at(s) is not null;
    end if;

    foreach trigger_name in array paused loop
      execute format('alter table %s enable trigger %I', purchases, trigger_name);
    end loop;
  end loop;
end $$;

drop index public.dodo_one_time_payments_by_user;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
