-- The access rules of schema version 3. supabase/schemas has them by topic.

call dodo_internal.lock_everything();

drop function dodo_internal.blank_customer, dodo_internal.blank_reversal, dodo_internal.blank_event, dodo_internal.erase_again cascade;
drop function dodo_internal.is_erased, dodo_internal.is_about_erased, dodo_internal.merge_claims, dodo_internal.customers_of;
drop procedure dodo_internal.blank_all;
drop view dodo_internal.explained_purchases;
drop function dodo_internal.owner_of;
drop index public.dodo_users_by_customer;

-- For functions that call others by name. It opens nothing that is not granted too.
grant usage on schema dodo_internal to anon, authenticated, service_role;

-- The signed-in user, from where auth.uid() looks. Text, because third-party auth has ids that are no UUIDs.
create or replace function dodo_internal.caller_id() returns text
language plpgsql stable set search_path = '' as $$
begin
  return coalesce(
    nullif(current_setting('request.jwt.claim.sub', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub');
end $$;

create function dodo_internal.statuses(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  -- A charge has failed, and can still be paid.
  when 'hold' then array['past_due', 'on_hold']
  -- It bills, or may again.
  when 'open' then array['active', 'past_due', 'on_hold', 'paused']
  when 'ended' then array['cancelled', 'expired', 'failed']
  -- Of a dispute whose money has gone back.
  when 'charged back' then array['dispute_lost', 'dispute_accepted', 'dispute_expired']
end;

grant execute on function dodo_internal.statuses to service_role;

-- In the order in which users who share a customer get its purchases.
create index billing_users_by_customer on public.users (dodo_customer_id, (deleted_at is not null), created_at);
create index billing_customers_by_claim on public.customers (claimed_user_id) where claimed_user_id is not null;

-- A user whose row was deleted, with the link that they had, or else an empty text.
create table dodo_internal.departures (
  user_id text,
  customer_id text,
  departed_at timestamptz not null default now(),
  primary key (user_id, customer_id)
);
create index departures_by_customer on dodo_internal.departures (customer_id) where customer_id <> '';

create index billing_subscriptions_of_departed on public.subscriptions (departed_user_id) where departed_user_id is not null;
create index billing_holds_to_refetch on public.subscriptions ((coalesce(hold_refetch_at, on_hold_since))) where status = 'on_hold';

create index billing_payments_of_departed on public.payments (departed_user_id) where departed_user_id is not null;
create index billing_payments_by_subscriptions on public.payments using gin (subscription_ids)
  where subscription_ids <> '[]' and (subscription_id is null or subscription_ids -> 1 is not null);

create index billing_erasures_by_customer on public.erasures (linked_customer_id);

-- The period that a row's own dates show, paid or not.
create function dodo_internal.billed_period(s public.subscriptions) returns tstzrange
language plpgsql immutable set search_path = '' as $$
declare
  starts_at timestamptz := coalesce(s.previous_billing_date, s.created_at);
begin
  return case when isfinite(starts_at) then
    tstzrange(starts_at, case when isfinite(s.next_billing_date) then greatest(s.next_billing_date, starts_at) end, '[]') end;
end $$;

-- Newest first. Dodo may move the dates on for a charge that then fails, so those of a hold prove nothing.
create function dodo_internal.paid_periods(s public.subscriptions) returns tstzrange[]
language plpgsql stable set search_path = '' as $$
declare
  billed tstzrange := dodo_internal.billed_period(s);
  periods tstzrange[] := s.earlier_periods;
  failed_at timestamptz := coalesce(s.on_hold_since, case when s.status = any (dodo_internal.statuses('hold')) then s.event_at end);
  duration interval;
begin
  if billed is null then
    return periods;
  elsif failed_at is null then
    while lower(periods[1]) >= lower(billed) loop
      periods := periods[2:];
    end loop;
    return billed || periods;
  end if;

  -- A charge takes up to three days to fail. One that failed that soon was the billed period's own,
  -- unless it was for another plan. A first period's would have ended the subscription.
  duration := upper(billed) - lower(billed);
  if failed_at < lower(billed) + least(interval '72 hours', duration / 2) and lower(billed) > s.created_at + interval '1 minute' then
    if lower(periods[1]) = lower(billed) and s.before_hold ->> 'product_id' = s.product_id then
      periods := nullif(periods[2:], '{}');
    end if;
    return coalesce(periods, array[tstzrange(greatest(s.created_at, lower(billed) - duration), lower(billed), '[]')]);
  end if;
  -- Never seen active, as when an import found it on hold.
  return coalesce(periods, array[tstzrange(least(lower(billed), failed_at), least(upper(billed), failed_at), '[]')]);
end $$;

-- Whether a period cut the one before it short, as an upgrade does. Otherwise it renewed it.
create function dodo_internal.is_restart(period tstzrange, previous tstzrange) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return coalesce(lower(period) < upper(previous) - interval '1 hour', false);
end $$;

grant execute on function dodo_internal.billed_period, dodo_internal.paid_periods to service_role;

create or replace view public.payment_history with (security_invoker) as
select p.user_id, p.payment_id, p.status, p.subscription_id, p.total_amount, p.tax, p.currency,
       p.payment_method, p.card_network, p.card_last_four, p.invoice_url, p.created_at,
       -- A payment that starts several subscriptions names none of them in subscription_id.
       p.subscription_id is null and coalesce(p.subscription_ids, '[]') = '[]' as is_one_time,
       array(select jsonb_path_query(p.product_cart, '$[*].product_id') #>> '{}') as product_ids,
       refunded.amount as refunded_amount, refund.status as refund_status,
       dispute.dispute_status, coalesce(dispute.charged_back, false) as charged_back,
       -- Null unless all of the money went back.
       case when dispute.charged_back then 'chargeback' when refund.status = 'full' then 'refund' end as undone_by,
       case when dispute.charged_back then dispute.opened_at when refund.status = 'full' then coalesce(refunded.last_at, p.event_at) end as undone_at
from public.payments p
cross join lateral (
  -- Amounts in different currencies are never added or compared.
  select count(*), bool_or(not r.is_partial) as whole, max(coalesce(r.created_at, r.event_at)) as last_at,
         least(coalesce(sum(greatest(r.amount, 0)) filter (where r.currency is null or upper(r.currency) = upper(p.currency)), 0),
           9223372036854775807)::bigint as amount
  from public.refunds r where r.payment_id = p.payment_id and r.status = 'succeeded'
) refunded
cross join lateral (
  select case when p.refund_status = 'full' or refunded.whole or nullif(refunded.amount, 0) >= p.total_amount then 'full'
              when p.refund_status = 'partial' or refunded.count > 0 then 'partial' end
) refund (status)
left join lateral (
  select d.dispute_status, d.dispute_status = any (dodo_internal.statuses('charged back')) as charged_back,
         coalesce(d.created_at, d.event_at) as opened_at
  from public.disputes d where d.payment_id = p.payment_id
  order by charged_back desc, d.created_at desc nulls last, d.dispute_id limit 1
) dispute on true;

-- The payments of some subscriptions. One that started several names them only in subscription_ids.
create function dodo_internal.payments_of(subscriptions text[]) returns text[]
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return array(
    select payment_id from public.payments where subscription_id = any ($1)
    union
    select payment_id from public.payments
    where subscription_ids ?| $1 and subscription_ids <> '[]' and (subscription_id is null or subscription_ids -> 1 is not null));
end $$;

grant execute on function dodo_internal.payments_of to service_role;

create or replace view public.subscription_access with (security_invoker) as
select s.user_id, s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
       lower(s.payment_period_interval) as payment_frequency_interval, s.payment_frequency_count,
       s.trial_period_days, s.created_at, s.previous_billing_date, s.next_billing_date,
       coalesce(s.cancel_at_next_billing_date, false) as cancel_at_next_billing_date, s.cancelled_at,
       bought.tier, t.rank,
       s.status in ('active', 'past_due') as is_running,
       s.status = any (dodo_internal.statuses('open')) and not s.is_erased and s.unknown_at is null as is_open,
       access.until > now() as grants_access,
       nullif(nullif(access.until, 'infinity'), '-infinity') as access_ends_at,
       planned.trial_ends_at, s.on_demand, s.customer_id, s.scheduled_change,
       s.status = any (dodo_internal.statuses('hold')) as needs_payment,
       s.status = 'active' and planned.ends_at is null and s.unknown_at is null and s.cancel_at_next_billing_date is not true
         and not card.is_lacking as will_renew,
       s.has_payment_method, s.tax_inclusive,
       case when s.charged_back_at is not null then 'chargeback' when refund.ends_at is not null then 'refund' end as undone_by,
       dodo_internal.paid_periods(s) as paid_periods, s.trial_amount, card.is_lacking as lacks_card
from public.subscriptions s
left join public.plans p on p.product_id = s.product_id
left join (select * from public.billing_settings where id limit 1) settings on true
cross join lateral (
  select case when s.on_hold_since is null or s.before_hold is null then coalesce(p.tier, settings.unmapped_tier)
    else dodo_internal.lower_tier(s.product_id, s.before_hold ->> 'product_id') end
) bought (tier)
-- A left join costs nothing in a query that reads no rank.
left join public.tiers t on t.name = bought.tier
cross join lateral (
  select
    -- A row that was last written under schema version 2 has no trial_until.
    coalesce(s.trial_until, s.trial_cut_at, case when s.trial_period_days > 0 then
      s.created_at + least(s.trial_period_days, 100000) * interval '24 hours' end) as trial_ends_at,
    -- A scheduled cancel, or the end of its term if that falls in this cycle. Dodo's dates differ by seconds.
    least(case when s.cancel_at_next_billing_date then s.next_billing_date end,
      case when s.expires_at - interval '1 hour' between coalesce(s.previous_billing_date, '-infinity') and s.next_billing_date
        then s.expires_at end) as ends_at
) planned
cross join lateral (select (not s.has_payment_method and planned.trial_ends_at >= s.next_billing_date) is true) card (is_lacking)
cross join lateral (
  select case when settings.refund_ends_access then s.refunded_at end
) refund (ends_at)
cross join lateral (
  select least(s.charged_back_at, refund.ends_at, s.unknown_at, coalesce(case
    when s.is_erased then null
    when s.status = 'active' then coalesce(planned.ends_at, 'infinity')
    when s.status = 'cancelled' and s.cancel_at_next_billing_date then
      least(s.next_billing_date, case when s.on_hold_since is not null then upper((dodo_internal.paid_periods(s))[1]) end)
    -- A hold never grants more than the user had before it.
    when s.paused_at is not null or s.before_hold ->> 'status' <> 'active' then null
    -- Dodo's API leaves the deadline out, and its longest grace is 30 days.
    when s.status = 'past_due' then
      coalesce(s.past_due_ends_at, least(coalesce(s.on_hold_since, nullif(s.event_at, 'epoch')), s.next_billing_date) + interval '720 hours')
    when s.status = 'on_hold' then s.on_hold_since + settings.on_hold_grace
  end, '-infinity')) as until
) access
-- With no unmapped_tier, a product that is not a plan is another app's, and has no row here.
where bought.tier is not null;

-- Whether a product in a payment's cart is owned for life. A function, since few payments get this
-- far and the plan of `payment_history` is costly to start.
create or replace function dodo_internal.is_owned_for_life(payment text, product text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return exists (
    select from public.payment_history h
    where h.payment_id = payment and h.status = 'succeeded' and h.undone_by is null
      -- A subscription's cart may list its recurring product too.
      and (h.is_one_time or exists (select from public.products where product_id = product and not is_recurring)));
end $$;

-- Everything that grants a tier right now. A null `ends_at` is no end in sight.
create or replace view public.active_grants with (security_invoker) as
select user_id, product_id, tier, rank, subscription_id, null as payment_id, 'subscription' as source, created_at,
       trial_ends_at, null::uuid as grant_id, access_ends_at as ends_at,
       paid_periods, payment_frequency_interval, trial_amount, needs_payment
from public.subscription_access where grants_access
union all
select p.user_id, l.product_id, l.tier, t.rank, null, p.payment_id, 'lifetime', p.created_at, null, null, null, null, null, null, false
from public.payments p
join public.plans l on p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', l.product_id))
left join public.tiers t on t.name = l.tier
where p.product_cart is not null and not p.is_erased and dodo_internal.is_owned_for_life(p.payment_id, l.product_id)
union all
select g.user_id, null, g.tier, t.rank, null, null, 'manual', g.created_at, null, g.id, g.ends_at, null, null, null, false
from public.manual_grants g
left join public.tiers t on t.name = g.tier
where coalesce(g.ends_at, 'infinity') > now();

-- The one grant that gives a user their tier and their usage windows. Within a rank, a trial comes
-- last, so that starting one refills nothing, then one in a hold; and a subscription that is paid up comes first.
create view dodo_internal.winning_grants with (security_invoker) as
select distinct on (user_id) * from public.active_grants
order by user_id, rank desc, (trial_ends_at > now()) is true, needs_payment, subscription_id is null,
         created_at desc nulls last, subscription_id, tier;

grant select on dodo_internal.winning_grants to service_role;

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
    select row_to_json(fields) as subscription
    from public.subscription_access s, lateral (
      select s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
             s.payment_frequency_interval, s.payment_frequency_count, s.trial_period_days, s.created_at,
             s.previous_billing_date, s.next_billing_date, s.cancel_at_next_billing_date, s.cancelled_at,
             s.access_ends_at, s.trial_ends_at, s.scheduled_change, s.needs_payment, s.will_renew, s.has_payment_method
    ) fields
    where s.user_id = asked.id and (s.grants_access or s.is_open)
    order by s.grants_access desc, s.rank desc, s.is_running desc, s.will_renew desc, s.created_at desc nulls last, s.subscription_id
    limit 1
  ) shown on true
  left join lateral (select g.tier from dodo_internal.winning_grants g where g.user_id = asked.id limit 1) best on true
  join public.tiers t on t.name = coalesce(best.tier, (select b.free_tier from public.billing_settings b where b.id));
end $$;

-- Whether the winning grant has that rank, which is whether any grant has. It runs for every gated
-- query of the app, so it reads no more tables than the answer needs.
create or replace function dodo_internal.caller_has_tier(tier_name text) returns boolean
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  caller text := dodo_internal.caller_id();
  held text[] := array(select tier from public.subscription_access where user_id = caller and grants_access);
begin
  if tier_name = any (held) then
    return true;
  end if;
  held := held || array(select tier from public.active_grants where user_id = caller and source <> 'subscription');
  if held = '{}' and caller is not null then
    held := array(select free_tier from public.billing_settings where id);
  end if;
  return exists (select from public.tiers where name = any (held) and rank >= (select rank from public.tiers where name = tier_name));
end $$;

-- False without a signed-in user, and for a tier that does not exist. Postgres would plan a
-- function in plain SQL anew for each query.
create or replace function public.has_tier(tier text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.caller_has_tier(tier);
end $$;

-- One row. While its count stands, nothing that decides a tier or an allowance has been written.
create table dodo_internal.turns (
  id boolean primary key default true check (id),
  taken bigint not null default 1
);

create or replace function dodo_internal.take_turn() returns trigger
language plpgsql security definer set search_path = '' as $$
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
  if current_setting('transaction_isolation') <> 'read committed' then
    begin
      perform from dodo_internal.turns for update;
    exception when serialization_failure then
      raise exception 'billing rows were written since this transaction began, and it cannot see them'
        using errcode = 'serialization_failure', hint = 'Run the transaction again, or at the level read committed.';
    end;
  end if;
  insert into dodo_internal.turns default values on conflict (id) do update set taken = turns.taken + 1;
  return new;
end $$;

create or replace trigger dodo_take_turn before insert or update or delete or truncate on public.subscriptions
  execute function dodo_internal.take_turn();
create or replace trigger dodo_take_turn before insert or update or delete or truncate on public.payments
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.manual_grants
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.allowances
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.products
  execute function dodo_internal.take_turn();
create or replace trigger dodo_take_turn before insert or update or delete or truncate on public.plans
  execute function dodo_internal.take_turn();

create or replace function dodo_internal.merge_hold(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  seen public.subscriptions;
  seen_at timestamptz;
  events timestamptz[] := stored.on_hold_times;
  imports timestamptz[] := array[stored.hold_found_at];
  last_off_hold timestamptz := coalesce(stored.off_hold_at, '-infinity');
begin
  if merged.status <> all (dodo_internal.statuses('hold') || '{cancelled}') then
    return jsonb_populate_record(merged, '{"on_hold_since": null, "on_hold_times": null, "off_hold_at": null,
      "before_hold": null, "hold_found_at": null, "hold_refetch_at": null}');
  end if;

  merged.before_hold := stored.before_hold;
  foreach seen in array array[stored, incoming] loop
    continue when seen.status = 'cancelled' and merged.status = 'cancelled';
    if seen.status <> all (dodo_internal.statuses('hold')) then
      -- `pending` loses a tie with a hold, so it counts from just before its event.
      seen_at := seen.event_at - case seen.status when 'pending' then interval '1 microsecond' else '0' end;
      if (seen_at, seen.event_tiebreak) >= (last_off_hold, coalesce(merged.before_hold ->> 'tiebreak', '')) then
        last_off_hold := seen_at;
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

  merged.off_hold_at := nullif(last_off_hold, '-infinity');
  merged.hold_found_at := (select min(moment) from unnest(imports) moment where moment > last_off_hold);
  merged.on_hold_times := coalesce(
    (select array_agg(distinct moment order by moment) from unnest(events) moment where moment > last_off_hold),
    case when merged.hold_found_at is null and merged.status <> 'cancelled' then array[now()] end);
  if merged.on_hold_times[1] <= coalesce(merged.hold_found_at, 'infinity') then
    merged.on_hold_since := merged.on_hold_times[1];
  else
    -- The API does not say when a hold began. Most begin when a charge falls due.
    select coalesce(max(due), merged.hold_found_at) into merged.on_hold_since
    from unnest(array[merged.previous_billing_date, merged.next_billing_date]) due
    where due > last_off_hold and due <= merged.hold_found_at;
  end if;
  return merged;
end $$;

create function dodo_internal.merge_periods(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := merged.earlier_periods;
  times timestamptz[] := merged.earlier_periods_seen_at;
  own_start timestamptz := case when merged.status = 'active' then lower(dodo_internal.billed_period(merged)) end;
begin
  if incoming.status = 'active' then
    periods := periods || dodo_internal.billed_period(incoming);
    times := times || incoming.event_at;
  end if;
  -- An edit by hand corrects the dates, and so leaves no period behind.
  if stored.status = 'active' and (incoming.status, incoming.event_at, incoming.event_tiebreak)
    <> (stored.status, stored.event_at, stored.event_tiebreak)
  then
    periods := periods || dodo_internal.billed_period(stored);
    times := times || stored.event_at;
  end if;

  with told as (
    select period, seen_at, min(lower(period)) over (
      order by seen_at desc, upper(period) desc, lower(period) desc rows between unbounded preceding and 1 preceding) as retold_from
    from unnest(periods, times) seen (period, seen_at) where period is not null
  ), standing as (
    -- A newer event's period replaces any that starts at the same time or later: 1 to 22 May, a trial
    -- that was extended, replaces 1 to 8 May.
    select period, seen_at, row_number() over (order by lower(period) desc) as place, count(*) over () as total,
           max(lower(period)) over () as last_start
    from told where lower(period) < coalesce(retold_from, 'infinity')
  )
  select array_agg(period order by place), array_agg(seen_at order by place)
  into merged.earlier_periods, merged.earlier_periods_seen_at
  from standing
  -- The rules need only the recent ones, and the first two for the trial.
  where lower(period) < coalesce(own_start, 'infinity')
    and (place <= 6 or upper(period) > last_start - interval '2160 hours' or place > total - 2);
  return merged;
end $$;

-- Dodo has no trial status. A trial is the first period, however far its end is moved, until
-- another one starts.
create function dodo_internal.merge_trial(merged public.subscriptions, trial_days integer)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := dodo_internal.paid_periods(merged);
  oldest tstzrange := periods[cardinality(periods)];
  ends_at timestamptz := merged.created_at + least(trial_days, 100000) * interval '24 hours';
  is_trial boolean := lower(oldest) < coalesce(merged.trial_cut_at, 'infinity') and (
    lower(oldest) <= merged.created_at + interval '1 minute'
    or lower(oldest) < ends_at and upper(oldest) between ends_at - interval '1 hour' and ends_at + interval '1 hour');
  charged_from timestamptz;
begin
  if is_trial then
    charged_from := lower(periods[cardinality(periods) - 1]);
    ends_at := coalesce(upper(oldest), ends_at);
  elsif merged.on_hold_since is null or merged.earlier_periods is not null then
    -- No event of the trial itself is here, so the earliest sign of a charge counts.
    charged_from := least(merged.trial_cut_at, lower(oldest));
  else
    charged_from := merged.trial_cut_at;
  end if;
  merged.trial_cut_at := case when charged_from < ends_at - interval '1 hour' then charged_from end;
  merged.trial_until := case when merged.trial_period_days > 0 and merged.created_at is not null then least(charged_from, ends_at) end;
  return merged;
end $$;

create function dodo_internal.merge_reversals(merged public.subscriptions) returns public.subscriptions
language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := dodo_internal.paid_periods(merged);
  payment_ids text[] := dodo_internal.payments_of(array[merged.subscription_id]);
begin
  with paid as (
    select coalesce(created_at, undone_at) as paid_at, total_amount, upper(currency) as currency, undone_by, undone_at
    from public.payment_history where payment_id = any (payment_ids) and status = 'succeeded'
  ), later_periods as (
    -- A period's payment may be made up to three days before it starts, but is nearer to it than to the one before.
    select place, lower(period) as starts_at, not dodo_internal.is_restart(period, periods[place + 1]) as is_renewal,
           lower(period) - least(interval '72 hours',
             coalesce(lower(period) - lower(periods[place + 1]), upper(period) - lower(period)) / 2) as paid_from
    from unnest(periods) with ordinality listed (period, place)
    where lower(period) > coalesce(merged.created_at, '-infinity')
  ), for_this_period as (
    select * from paid where total_amount > 0 and paid_at >= all (select paid_from from later_periods where place = 1)
  )
  select exists (select from paid where undone_by is not null), (
    select min(undone_at) from paid lost
    where undone_by = 'chargeback'
      and not exists (select from later_periods where is_renewal and lost.paid_at < paid_from and starts_at <= lost.undone_at)
      and not exists (select from paid where total_amount > 0 and paid_at > lost.undone_at)
  ), (
    -- Unless as much was paid again, as by a duplicate charge.
    select min(undone_at) from for_this_period refunded
    where undone_by = 'refund' and not exists (
      select from for_this_period
      where undone_by is null and (total_amount >= refunded.total_amount or currency <> refunded.currency))
  ) into merged.has_reversals, merged.charged_back_at, merged.refunded_at;
  return merged;
end $$;

-- Has merge_reversals look at a payment's subscriptions again, if any of their payments is or was undone.
create procedure dodo_internal.review_subscriptions(paid public.payments)
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  to_review text[] := array(
    select subscription_id from public.subscriptions
    where subscription_id = any (paid.subscription_id || array(select jsonb_path_query(paid.subscription_ids, '$[*]') #>> '{}'))
      and (has_reversals or (select undone_by is not null from public.payment_history where payment_id = paid.payment_id)));
begin
  if to_review <> '{}' then
    update public.subscriptions set has_reversals = true where subscription_id = any (to_review);
  end if;
end $$;

create function dodo_internal.review_payment() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if tg_op = 'DELETE' or tg_op = 'UPDATE' and (old.subscription_id, old.subscription_ids) is distinct from (new.subscription_id, new.subscription_ids) then
    call dodo_internal.review_subscriptions(old);
  end if;
  if new.subscription_id is not null or new.subscription_ids <> '[]' then
    call dodo_internal.review_subscriptions(new);
  end if;
  return null;
end $$;

create function dodo_internal.review_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  paid public.payments;
begin
  for paid in select * from public.payments where payment_id in (old.payment_id, new.payment_id) loop
    call dodo_internal.review_subscriptions(paid);
  end loop;
  return null;
end $$;

create trigger dodo_review after insert or update or delete on public.payments for each row
  execute function dodo_internal.review_payment();
create trigger dodo_review after insert or update or delete on public.refunds for each row
  execute function dodo_internal.review_reversal();
create trigger dodo_review after insert or update or delete on public.disputes for each row
  execute function dodo_internal.review_reversal();

create or replace function dodo_internal.merge_subscription() returns trigger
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
  if old.unknown_at is not null and new.event_at > old.event_at then
    merged.unknown_at := null;
  end if;
  if new.event_at = old.event_at or old.is_tied then
    merged := dodo_internal.merge_tie(merged, old, new);
  end if;
  merged := dodo_internal.merge_owner(merged, old, new, null);
  if merged.status = any (dodo_internal.statuses('hold')) or merged.status = 'cancelled' and new.status <> old.status
    or num_nonnulls(merged.on_hold_since, merged.on_hold_times, merged.before_hold) > 0
  then
    merged := dodo_internal.merge_hold(merged, old, new);
  end if;
  if tg_op = 'UPDATE' and (new.status, new.previous_billing_date, new.next_billing_date)
    is distinct from (old.status, old.previous_billing_date, old.next_billing_date)
  then
    merged := dodo_internal.merge_periods(merged, old, new);
  end if;
  if greatest(new.trial_period_days, old.trial_period_days) > 0 then
    merged := dodo_internal.merge_trial(merged, greatest(new.trial_period_days, old.trial_period_days));
  end if;
  if merged.has_reversals then
    merged := dodo_internal.merge_reversals(merged);
  end if;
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

create or replace function dodo_internal.merge_payment() returns trigger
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

create trigger dodo_merge before insert or update on public.subscriptions for each row
  execute function dodo_internal.merge_subscription();
create trigger dodo_merge before insert or update on public.payments for each row
  execute function dodo_internal.merge_payment();

-- Keeps the newest claim, whether or not its event wins.
create function dodo_internal.merge_claim(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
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
  -- An event from before an assignment, arriving after it, shows which claim the operator overruled.
  if incoming.claimed_at <= stored.assigned_at and (stored.overruled_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.overruled_at, stored.overruled_user_id))
  then
    merged.overruled_user_id := incoming.claimed_user_id;
    merged.overruled_at := incoming.claimed_at;
  end if;
  return merged;
end $$;

-- Turns a `user_id` that was written by hand into an assignment. A null withdraws the claim too,
-- unless the foreign key wrote it because the user's row is gone.
create function dodo_internal.merge_assignment(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
begin
  if incoming.user_id is null and stored.user_id is not null then
    if not exists (select from public.users where supabase_user_id = stored.user_id) then
      merged.departed_user_id := stored.user_id;
      return merged;
    end if;
    merged.claimed_user_id := null;
    merged.claimed_at := null;
  end if;
  if incoming.user_id is distinct from stored.user_id then
    merged.assigned_user_id := incoming.user_id;
  end if;
  merged.assigned_at := case when merged.assigned_user_id is not null then now() end;
  merged.overruled_user_id := merged.claimed_user_id;
  merged.overruled_at := merged.claimed_at;
  return merged;
end $$;

create view dodo_internal.erased_users as
select user_id from public.erasures where erased_at is not null;

-- The link that a user had when their row was deleted, or when they asked to be erased.
create view dodo_internal.former_links as
select user_id, customer_id, departed_at as ended_at from dodo_internal.departures where customer_id <> ''
union all
select user_id, linked_customer_id, requested_at from public.erasures where linked_customer_id <> '';

-- The first rule that names someone, for a row of `subscriptions` or of `payments`. `parent_id` is a
-- payment's subscription. `user_id` is the owner unless their row in `users` was deleted.
create function dodo_internal.owner_of(purchase anyelement, parent_id text,
  out owner text, out reason text, out user_id text, out is_erased boolean)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if purchase.claimed_user_id is not distinct from purchase.overruled_user_id then
    owner := purchase.assigned_user_id;
    reason := 'operator';
  end if;
  if owner is null and parent_id is not null then
    -- A renewal repeats its subscription's metadata, or has none.
    select coalesce(s.user_id, s.departed_user_id), 'subscription' into owner, reason from public.subscriptions s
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
  if owner is null and purchase.is_erased then
    -- No link passes an erased user's purchase on to someone else.
    select e.user_id, 'former link' into owner, reason from dodo_internal.erased_users e
    where e.user_id = coalesce(purchase.user_id, purchase.departed_user_id);
  end if;
  if owner is null then
    select u.supabase_user_id, 'link', u.supabase_user_id, (select true from dodo_internal.erased_users e where e.user_id = u.supabase_user_id) is true
    into owner, reason, user_id, is_erased from public.users u where u.dodo_customer_id = purchase.customer_id
    order by u.deleted_at is not null, u.created_at limit 1;
    if found then
      return;
    end if;
    select l.user_id, 'former link' into owner, reason from dodo_internal.former_links l
    where l.customer_id = purchase.customer_id order by l.ended_at desc, l.user_id limit 1;
  end if;

  if owner is null then
    -- Withdrawing a purchase does not undo its erasure.
    is_erased := purchase.is_erased;
  else
    select exists (select from dodo_internal.erased_users e where e.user_id = owner), case
      when not exists (select from dodo_internal.departures d where d.user_id = owner)
        or exists (select from public.users where supabase_user_id = owner) then owner end
    into is_erased, user_id;
  end if;
end $$;

-- Stores the result in a merged row, and gives a new owner a row in `users`.
create or replace function dodo_internal.merge_owner(winner anyelement, stored anyelement, incoming anyelement, parent_id text)
returns anyelement language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
  chosen record;
begin
  if coalesce(incoming.claimed_user_id, stored.claimed_user_id) is not null then
    merged := dodo_internal.merge_claim(merged, stored, incoming);
  end if;
  if (incoming.user_id, incoming.assigned_user_id) is distinct from (stored.user_id, stored.assigned_user_id) then
    merged := dodo_internal.merge_assignment(merged, stored, incoming);
  end if;
  chosen := dodo_internal.owner_of(merged, parent_id);
  merged.user_id := chosen.user_id;
  merged.departed_user_id := nullif(chosen.owner, chosen.user_id);
  merged.is_erased := chosen.is_erased;
  if chosen.reason <> 'link' and chosen.user_id is not null and chosen.user_id is distinct from stored.user_id then
    insert into public.users (supabase_user_id) values (chosen.user_id) on conflict do nothing;
  end if;
  return merged;
end $$;

-- A customer belongs to the users who are linked to it, or else to those who were. With no link it is
-- erased only if everything on it is: metadata hands over one purchase, and no customer. Null if nothing tells.
create function dodo_internal.is_erased_customer(customer text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return coalesce(
    (select bool_and(e.user_id is not null) from public.users u
     left join dodo_internal.erased_users e on e.user_id = u.supabase_user_id where u.dodo_customer_id = $1),
    (select bool_and(e.user_id is not null) from dodo_internal.former_links l
     left join dodo_internal.erased_users e using (user_id) where l.customer_id = $1),
    (select bool_and(is_erased) from (
      select is_erased from public.subscriptions where customer_id = $1
      union all select is_erased from public.payments where customer_id = $1
      union all select e.user_id is not null from public.customers c
      left join dodo_internal.erased_users e on e.user_id = c.claimed_user_id
      where c.dodo_customer_id = $1 and c.claimed_user_id is not null) on_it));
end $$;

-- Every customer that has something to do with a user, be it theirs or not.
create function dodo_internal.customers_of(who text) returns text[]
language plpgsql stable set search_path = '' as $$
begin
  return array(
    select id from (
      select dodo_customer_id from public.users where supabase_user_id = $1
      union select customer_id from dodo_internal.former_links where user_id = $1
      union select unnest(customer_ids) from public.erasures where user_id = $1
      union select dodo_customer_id from public.customers where claimed_user_id = $1
      union select customer_id from public.subscriptions where user_id = $1 or departed_user_id = $1
      union select customer_id from public.payments where user_id = $1 or departed_user_id = $1
    ) tied (id) where id <> '' order by id);
end $$;

create function dodo_internal.has_stale_owner(purchase anyelement, parent_id text) returns boolean
language plpgsql stable cost 1000 set search_path = '' as $$
declare
  chosen record := dodo_internal.owner_of(purchase, parent_id);
begin
  return (chosen.owner, chosen.user_id, chosen.is_erased)
    is distinct from (coalesce(purchase.user_id, purchase.departed_user_id), purchase.user_id, purchase.is_erased);
end $$;

-- Works out again whose everything on these customers is, and blanks what is an erased user's.
create procedure dodo_internal.derive_owners(customer_ids text[])
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  -- Any write has merge_owner store the result, so these write only the rows where it is out of date.
  update public.subscriptions s set is_erased = s.is_erased where s.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(s.*, null);
  update public.payments p set is_erased = p.is_erased where p.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(p.*, p.subscription_id);
  call dodo_internal.blank_around(customer_ids);
end $$;

-- Payments that came before their subscription get its owner, and may have been undone already.
create function dodo_internal.subscriptions_arrived() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  early text[] := dodo_internal.payments_of(array(select subscription_id from new_rows));
  paid public.payments;
  customer_ids text[];
begin
  if early <> '{}' then
    for paid in select * from public.payments where payment_id = any (early) loop
      call dodo_internal.review_subscriptions(paid);
      customer_ids := customer_ids || paid.customer_id;
    end loop;
    call dodo_internal.derive_owners(customer_ids);
  end if;
  return null;
end $$;

create trigger dodo_arrived after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.subscriptions_arrived();

create or replace function dodo_internal.claim_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  customer_ids text[] := new.customer_id || array(select customer_id from public.payments where subscription_id = new.subscription_id);
begin
  call dodo_internal.derive_owners(customer_ids);
  return null;
end $$;

create or replace trigger dodo_claimed_anew after update on public.subscriptions for each row
  when ((new.user_id, new.departed_user_id, new.claimed_user_id, new.assigned_user_id, new.overruled_user_id)
    is distinct from (old.user_id, old.departed_user_id, old.claimed_user_id, old.assigned_user_id, old.overruled_user_id))
  execute function dodo_internal.claim_changed();

create or replace function dodo_internal.links_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  user_ids text[];
  customer_ids text[];
begin
  if tg_op = 'INSERT' then
    select array_agg(id), array_agg(customer) into user_ids, customer_ids from (
      select supabase_user_id, dodo_customer_id from new_rows where dodo_customer_id is not null
      union all
      -- Who comes back gets back what they left.
      select n.supabase_user_id, unnest(dodo_internal.customers_of(n.supabase_user_id)) from new_rows n
      where exists (select from dodo_internal.departures d where d.user_id = n.supabase_user_id)
    ) tied (id, customer);
  else
    user_ids := array[new.supabase_user_id];
    customer_ids := array[old.dodo_customer_id, new.dodo_customer_id];
  end if;
  if user_ids is not null then
    call dodo_internal.derive_owners(customer_ids);
    call dodo_internal.choose_current_subscription(user_ids);
  end if;
  return null;
end $$;
create or replace trigger dodo_linked_anew after update of dodo_customer_id, deleted_at or delete on public.users for each row
  execute function dodo_internal.links_changed();

create function dodo_internal.note_departure() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.departures values (old.supabase_user_id, coalesce(old.dodo_customer_id, ''))
  on conflict (user_id, customer_id) do update set departed_at = now();
  return old;
end $$;

create trigger dodo_departing before delete on public.users for each row execute function dodo_internal.note_departure();

-- A claim or an assignment that is newer than the deletion gives a user their row back.
create function dodo_internal.owner_returns() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if (new.claimed_at, new.assigned_at) is distinct from (old.claimed_at, old.assigned_at)
    and greatest(new.claimed_at, new.assigned_at) >= (select max(departed_at) from dodo_internal.departures where user_id = new.departed_user_id)
  then
    insert into public.users (supabase_user_id) values (new.departed_user_id) on conflict do nothing;
  end if;
  return null;
end $$;

create trigger dodo_returns after insert or update on public.subscriptions for each row
  when (new.departed_user_id is not null and not new.is_erased) execute function dodo_internal.owner_returns();
create trigger dodo_returns after insert or update on public.payments for each row
  when (new.departed_user_id is not null and not new.is_erased) execute function dodo_internal.owner_returns();

-- Takes the customer from whoever had it, with their purchases on it.
create or replace function public.billing_link(heir text, customer text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  others text[];
begin
  insert into public.users (supabase_user_id, dodo_customer_id) values (heir, customer)
  on conflict (supabase_user_id) do update set dodo_customer_id = customer, updated_at = now();
  others := array(
    select supabase_user_id from public.users where dodo_customer_id = customer
    union (select user_id from dodo_internal.departures where customer_id = customer except table dodo_internal.erased_users)
    except select heir);

  update dodo_internal.handovers set to_user_id = heir where customer_id = customer and to_user_id = any (others);
  insert into dodo_internal.handovers select customer, unnest(others), heir
  on conflict (customer_id, from_user_id) do update set to_user_id = heir, handed_at = now();
  update public.users set dodo_customer_id = null, updated_at = now() where supabase_user_id = any (others);
  update public.subscriptions set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  update public.payments set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  call dodo_internal.derive_owners(array[customer]);
end $$;

-- The name of a column, or of a field in Dodo's JSON at any depth.
create function dodo_internal.may_stay(name text) returns boolean
language sql immutable set search_path = ''
return name ~ '(_at|amount)$' or name = any ('{
  id, addon_id, brand_id, business_id, customer_id, discount_id, dispute_id, dodo_customer_id, payment_id, product_id,
  refund_id, subscription_id, subscription_ids,
  user_id, assigned_user_id, claimed_user_id, departed_user_id, overruled_user_id,
  customer, addons, product_cart, quantity, scheduled_change,
  currency, tax, tax_inclusive, settlement_currency, settlement_tax, payment_method, payment_method_type, error_code,
  status, refund_status, dispute_status, dispute_stage, is_partial, is_resolved_by_rdr, payload_type,
  cancel_at_next_billing_date, has_payment_method, on_demand, digital_product_delivered, digital_products_delivered,
  next_billing_date, previous_billing_date, trial_period_days, payment_frequency_count, payment_frequency_interval,
  payment_period_interval, subscription_period_count, subscription_period_interval,
  before_hold, earlier_periods, event_tiebreak, on_hold_since, on_hold_times, tiebreak, trial_until}'::text[]);

create or replace function dodo_internal.json_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  return case jsonb_typeof(data)
    when 'array' then (select coalesce(jsonb_agg(dodo_internal.json_without_details(item)), '[]') from jsonb_array_elements(data) item)
    when 'object' then (
      select coalesce(jsonb_object_agg(key, dodo_internal.json_without_details(value)), '{}')
      from jsonb_each(data) where dodo_internal.may_stay(key))
    else data end;
end $$;

-- A row of any mirrored table. A column that must have a value keeps it.
create or replace function dodo_internal.row_without_details(mirrored anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  return jsonb_populate_record(mirrored, (
    select jsonb_object_agg(key, blanked) from jsonb_each(to_jsonb(mirrored))
    join pg_attribute on attrelid = (select typrelid from pg_type where oid = pg_typeof(mirrored)) and attname = key::name and not attnotnull
    cross join coalesce(case when dodo_internal.may_stay(key) then dodo_internal.json_without_details(value) end, 'null') blanked
    where blanked <> value));
end $$;

-- An event's data. Its metadata still names the erased user, so that a replay finds the owner.
create function dodo_internal.event_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.json_without_details(data) || coalesce((
    select jsonb_build_object('metadata', jsonb_object_agg(key, value))
    from jsonb_each(case when jsonb_typeof(data -> 'metadata') = 'object' then data -> 'metadata' end)
    where exists (select from dodo_internal.erased_users where user_id = value #>> '{}') having count(*) > 0), '{}');
end $$;

-- Whether an event's data, a refund or a dispute is about an erased user. The purchase decides if
-- it is known, so that another user's on the same customer is left alone.
create function dodo_internal.is_about_erased(data jsonb) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  answer boolean;
begin
  -- One at a time, since the first that it names nearly always tells.
  if data ->> 'payment_id' is not null then
    select is_erased into answer from public.payments where payment_id = data ->> 'payment_id';
  end if;
  if answer is null and data ->> 'subscription_id' is not null then
    select is_erased into answer from public.subscriptions where subscription_id = data ->> 'subscription_id';
  end if;
  if answer is null then
    select is_erased into answer from public.customers where dodo_customer_id = coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id');
  end if;
  return coalesce(answer, false);
end $$;

create function dodo_internal.blank_row() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
declare
  is_erased boolean;
begin
  if tg_table_name = 'customers' then
    new.is_erased := coalesce(dodo_internal.is_erased_customer(new.dodo_customer_id), true);
    is_erased := new.is_erased;
  else
    is_erased := dodo_internal.is_about_erased(to_jsonb(new));
  end if;
  return case when is_erased then dodo_internal.row_without_details(new) else new end;
end $$;

create or replace trigger dodo_blank before insert or update on public.customers for each row
  when (new.is_erased) execute function dodo_internal.blank_row();
create or replace trigger dodo_blank before insert or update on public.refunds for each row execute function dodo_internal.blank_row();
create or replace trigger dodo_blank before insert or update on public.disputes for each row execute function dodo_internal.blank_row();

-- Writes to the log take no turn, so they share a lock of their own that an erasure takes alone.
-- An event is then either in the log before the erasure looks, or is written after it and blanked.
create procedure dodo_internal.lock_log(is_alone boolean)
language plpgsql set search_path = '' as $$
declare
  log constant bigint := hashtextextended('dodo_internal.log', 0);
begin
  perform case when is_alone then pg_advisory_xact_lock(log) else pg_advisory_xact_lock_shared(log) end;
end $$;

create procedure dodo_internal.blank_events(webhook_ids text[])
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  -- The real one may quote the row.
  cause constant text := 'The cause was erased; `replay` shows it';
  unblanked text[] := array(
    select webhook_id from public.webhook_events e where webhook_id = any (webhook_ids) and case
      when dodo_internal.is_about_erased(e.data) then e.data <> dodo_internal.event_without_details(e.data) or error_message <> cause end);
begin
  if unblanked <> '{}' then
    update public.webhook_events e
    set data = dodo_internal.event_without_details(e.data), error_message = case when error_message is not null then cause end
    where webhook_id = any (unblanked);
  end if;
end $$;

-- Events are looked at together, and not at all while nobody is erased.
create function dodo_internal.log_written() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  webhook_ids text[];
begin
  if tg_when = 'BEFORE' then
    call dodo_internal.lock_log(false);
  elsif exists (select from dodo_internal.erased_users) then
    webhook_ids := array(select webhook_id from new_rows n where dodo_internal.is_about_erased(n.data));
    call dodo_internal.blank_events(webhook_ids);
  end if;
  return null;
end $$;

create trigger dodo_logging before insert or update on public.webhook_events execute function dodo_internal.log_written();
create trigger dodo_logged after insert on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.log_written();
create trigger dodo_logged_anew after update on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.log_written();

-- Brings all that hangs on these customers' purchases into line with them. A customer that turns
-- out to be an erased user's is still to be overwritten at Dodo.
create procedure dodo_internal.blank_around(customer_ids text[])
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  affected text[];
  paid text[];
  newly_erased text[];
  webhook_ids text[];
begin
  update public.customers set is_erased = false
  where dodo_customer_id = any (customer_ids) and case when is_erased then not dodo_internal.is_erased_customer(dodo_customer_id) end;
  if not exists (select from dodo_internal.erased_users) then
    return;
  end if;
  with flagged as (
    insert into public.customers as c (dodo_customer_id, is_erased)
    select distinct tied.id, true from unnest(customer_ids) tied (id)
    where tied.id <> '' and dodo_internal.is_erased_customer(tied.id) order by 1
    on conflict (dodo_customer_id) do update set is_erased = true where not c.is_erased returning dodo_customer_id)
  select array_agg(dodo_customer_id) into newly_erased from flagged;
  call dodo_internal.reopen_erasures(newly_erased);

  affected := array(
    select dodo_customer_id from public.customers where dodo_customer_id = any (customer_ids) and is_erased
    union select customer_id from public.subscriptions where customer_id = any (customer_ids) and is_erased
    union select customer_id from public.payments where customer_id = any (customer_ids) and is_erased);
  if affected = '{}' then
    return;
  end if;
  call dodo_internal.lock_log(true);
  -- A refund or a dispute may have come before its payment, or without it.
  paid := array(
    select payment_id from public.payments where customer_id = any (affected) and is_erased
    union select e.data ->> 'payment_id' from dodo_internal.events_about(affected) e where event_type like 'refund.%');
  update public.refunds r set status = status
  where payment_id = any (paid) and dodo_internal.is_about_erased(to_jsonb(r.*))
    and to_jsonb(r.*) <> to_jsonb(dodo_internal.row_without_details(r.*));
  update public.disputes d set dispute_status = dispute_status
  where payment_id = any (paid) and dodo_internal.is_about_erased(to_jsonb(d.*))
    and to_jsonb(d.*) <> to_jsonb(dodo_internal.row_without_details(d.*));
  webhook_ids := array(select webhook_id from dodo_internal.events_about(affected || paid));
  call dodo_internal.blank_events(webhook_ids);
end $$;

-- Records the request and no more, so it never waits for Dodo or for the billing lock.
create or replace function public.billing_erase(user_id text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if coalesce(user_id, '') = '' then
    raise exception 'user_id is empty' using errcode = '22023';
  end if;
  insert into public.erasures (user_id, linked_customer_id, customer_ids)
  values (billing_erase.user_id, (select dodo_customer_id from public.users where supabase_user_id = billing_erase.user_id),
    dodo_internal.customers_of(billing_erase.user_id))
  on conflict on constraint erasures_pkey do update set completed_at = null, next_attempt_at = now();
end $$;

-- What the service must ask Dodo about, cancel and, once the user is scrubbed, overwrite.
create or replace function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as materialized (
    select unnest(dodo_internal.customers_of($1)) as customer_id
  ), billing as (
    select s.subscription_id, s.customer_id, coalesce(coalesce(s.user_id, s.departed_user_id) = $1, s.is_erased) as is_theirs,
           exists (select from public.subscription_access a where a.subscription_id = s.subscription_id) as is_this_apps
    from public.subscriptions s
    where s.customer_id = any (array(table tied)) and s.status <> all (dodo_internal.statuses('ended')) and s.unknown_at is null
  )
  select json_build_object(
    'customer_ids', array(table tied),
    -- Another app's subscription is not ours to end, and needs its customer while it runs.
    'own_customer_ids', array(
      select customer_id from tied where dodo_internal.is_erased_customer(customer_id)
      except select customer_id from billing where not is_this_apps),
    'billing_ids', array(select subscription_id from billing where is_theirs and is_this_apps))
$$;

-- Removes the details, and with them the access. The attempt's lease starts anew.
create or replace function public.billing_scrub(who text) returns json
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  -- First, since it takes the billing lock, which comes before any row's.
  delete from public.manual_grants where user_id = who;
  update public.users set login_email_digest = null, login_seen_at = null where supabase_user_id = who;
  update public.erasures set erased_at = coalesce(erased_at, now()) where user_id = who;
  update public.erasures set next_attempt_at = now() + interval '2 minutes' where user_id = who;
  return public.billing_erasure_scope(who);
end $$;

-- A user was scrubbed, or the operator lifted their erasure.
create function dodo_internal.erasure_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.derive_owners(dodo_internal.customers_of(old.user_id) || old.customer_ids);
  return null;
end $$;

create trigger dodo_take_turn before update of erased_at or delete on public.erasures execute function dodo_internal.take_turn();
create trigger dodo_changed after update of erased_at or delete on public.erasures for each row
  execute function dodo_internal.erasure_changed();

-- Has the service take the steps again for the erased users of these customers.
create procedure dodo_internal.reopen_erasures(customers text[])
language plpgsql set search_path = '' as $$
begin
  if customers is not null then
    update public.erasures set completed_at = null, next_attempt_at = now() where erased_at is not null and user_id in (
      select supabase_user_id from public.users where dodo_customer_id = any ($1)
      union all select user_id from dodo_internal.former_links where customer_id = any ($1)
      union all select claimed_user_id from public.customers where dodo_customer_id = any ($1)
      union all select coalesce(user_id, departed_user_id) from public.subscriptions where customer_id = any ($1)
      union all select coalesce(user_id, departed_user_id) from public.payments where customer_id = any ($1));
  end if;
end $$;

-- An erased user's purchase turned up, or changed its status. It may be billing, or have details around it.
-- Or a subscription ended, which may have been the last to need their customer.
create function dodo_internal.erased_purchase_written() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if (new.is_erased or (select c.is_erased from public.customers c where c.dodo_customer_id = new.customer_id))
    and (old.is_erased, old.status, to_jsonb(old) -> 'unknown_at') is distinct from (new.is_erased, new.status, to_jsonb(new) -> 'unknown_at')
  then
    call dodo_internal.blank_around(array[new.customer_id]);
    call dodo_internal.reopen_erasures(array[new.customer_id]);
  end if;
  return null;
end $$;

create trigger dodo_erased after insert or update on public.subscriptions for each row
  when (new.is_erased or new.status = any (dodo_internal.statuses('ended'))) execute function dodo_internal.erased_purchase_written();
create trigger dodo_erased after insert or update on public.payments for each row
  when (new.is_erased) execute function dodo_internal.erased_purchase_written();

-- `sync` found a customer that our checkout made for a user, perhaps after their erasure.
create function dodo_internal.customer_claimed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  call dodo_internal.blank_around(array[new.dodo_customer_id]);
  return null;
end $$;

create trigger dodo_take_turn before update of claimed_user_id on public.customers execute function dodo_internal.take_turn();
create trigger dodo_claimed after insert or update of claimed_user_id on public.customers for each row
  when (new.claimed_user_id is not null and not new.is_erased) execute function dodo_internal.customer_claimed();

drop trigger dodo_claimed on public.subscriptions;
drop trigger dodo_newer_wins on public.subscriptions;
drop trigger dodo_newer_wins on public.payments;
drop function dodo_internal.trial_cut_at;

-- Below, writing to a row has its triggers apply the new rules. Only rows whose answer may change are written.

-- Erased users whose row was deleted already. And those whose erasure was lifted: at their next checkout, a
-- missing digest has the service put their address back at Dodo.
insert into dodo_internal.departures
select user_id, '' from public.erasures e where not exists (select from public.users where supabase_user_id = e.user_id);
update public.users set login_email_digest = null
where login_email_digest is not null and dodo_customer_id in (select dodo_customer_id from public.customers where is_erased);

-- Deleting a `users` row made version 2 forget whose a purchase was, but its metadata still says.
do $$
declare
  purchases regclass;
begin
  foreach purchases in array array['public.subscriptions', 'public.payments']::regclass[] loop
    execute format($restore$
      create temporary table forgotten as
      select p.ctid as place, named.id from %1$s p, lateral (select p.metadata ->> 'supabase_user_id') named (id)
      where p.claimed_user_id is null and p.assigned_user_id is null and octet_length(named.id) between 1 and 2000
        and not exists (select from public.users where supabase_user_id = named.id)
        and (p.user_id is null or named.id in (table dodo_internal.erased_users));
      insert into dodo_internal.departures select distinct id, '' from forgotten on conflict do nothing;
      update %1$s p set claimed_user_id = f.id, claimed_at = least(p.event_at, now() - interval '1 second') from forgotten f where p.ctid = f.place;
      drop table forgotten
    $restore$, purchases);
  end loop;
end $$;

-- Erasures that were lifted, and events that were logged while one ran.
do $$
#variable_conflict use_variable
declare
  customer_ids text[] := array(
    select dodo_customer_id from public.customers where is_erased and not dodo_internal.is_erased_customer(dodo_customer_id)
    union select customer_id from public.subscriptions where is_erased and dodo_internal.has_stale_owner(subscriptions.*, null) and user_id is not null
    union select customer_id from public.payments where is_erased and dodo_internal.has_stale_owner(payments.*, subscription_id) and user_id is not null);
  webhook_ids text[] := array(
    select e.webhook_id from dodo_internal.erased_users u, dodo_internal.events_about(dodo_internal.customers_of(u.user_id)) e
    where e.data #> '{customer,email}' is not null);
begin
  call dodo_internal.derive_owners(customer_ids);
  call dodo_internal.blank_events(webhook_ids);
end $$;

-- Trials whose end was moved.
update public.subscriptions set trial_until = null
where next_billing_date > now() and trial_period_days > 0 and previous_billing_date <= created_at + interval '1 minute'
  and abs(date_part('epoch', next_billing_date) - date_part('epoch', created_at) - trial_period_days * 86400.0) > 3600;

update public.subscriptions set has_reversals = true where subscription_id in (
  select unnest(p.subscription_id || array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}'))
  from public.payments p join public.payment_history h using (payment_id)
  where h.undone_by is not null and p.payment_id in (
    select payment_id from public.refunds union select payment_id from public.disputes
    union select payment_id from public.payments where refund_status = 'full'));

-- Version 2 forgot a hold once its subscription was cancelled, and could not tell a plan change from
-- a renewal. The log has both, so where it matters, events are written again. Being older than the
-- row, they add only what they know of holds and periods.
do $$
#variable_conflict use_variable
declare
  seen record;
begin
  for seen in
    select * from (
      select s.subscription_id as id, e.data, e.envelope ->> 'timestamp' as sent_at, bool_or(
        s.status = 'cancelled' and e.data ->> 'status' = any (dodo_internal.statuses('hold')) or e.event_type = 'subscription.plan_changed'
      ) over (partition by s.subscription_id) as matters
      from public.subscriptions s, dodo_internal.events_about(array[s.customer_id]) e
      where s.next_billing_date > now() - interval '30 days'
        and (s.status = 'cancelled' and s.cancel_at_next_billing_date or s.has_reversals or s.user_id in (select user_id from dodo_internal.meters))
        and e.processed and e.event_type like 'subscription.%' and e.data ->> 'subscription_id' = s.subscription_id
    ) logged where matters and data ->> 'status' is not null and data ->> 'product_id' is not null
  loop
    begin
      update public.subscriptions s
      set status = seen.data ->> 'status', product_id = seen.data ->> 'product_id',
          previous_billing_date = (seen.data ->> 'previous_billing_date')::timestamptz,
          next_billing_date = (seen.data ->> 'next_billing_date')::timestamptz,
          event_at = seen.sent_at::timestamptz, event_tiebreak = '0'
      where s.subscription_id = seen.id and s.event_at > seen.sent_at::timestamptz;
    exception when data_exception then
      raise notice 'An event of % has a date that Postgres cannot read. `replay` can.', seen.id;
    end;
  end loop;
end $$;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
