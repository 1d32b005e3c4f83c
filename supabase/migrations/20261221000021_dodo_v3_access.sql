-- The access rules of schema version 3. supabase/schemas has them by topic.

call dodo_internal.lock_everything();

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
end;

grant execute on function dodo_internal.statuses to service_role;

create index billing_holds_to_refetch on public.subscriptions ((coalesce(hold_refetch_at, on_hold_since))) where status = 'on_hold';

create index billing_payments_by_subscriptions on public.payments using gin (subscription_ids)
  where subscription_ids <> '[]' and (subscription_id is null or subscription_ids -> 1 is not null);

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
  select d.dispute_status, d.dispute_status in ('dispute_lost', 'dispute_accepted', 'dispute_expired') as charged_back,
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
         and (not s.has_payment_method and planned.trial_ends_at >= s.next_billing_date) is not true as will_renew,
       s.has_payment_method, s.tax_inclusive,
       case when s.charged_back_at is not null then 'chargeback' when refund.ends_at is not null then 'refund' end as undone_by,
       dodo_internal.paid_periods(s) as paid_periods, s.trial_amount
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
-- last, so that starting one refills nothing, and a subscription that is paid up comes first.
create view dodo_internal.winning_grants with (security_invoker) as
select distinct on (user_id) * from public.active_grants
order by user_id, rank desc, (trial_ends_at > now()) is true, subscription_id is null, needs_payment,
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
    order by s.grants_access desc, s.rank desc, s.is_running desc, s.created_at desc nulls last, s.subscription_id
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

create trigger dodo_merge before insert or update on public.subscriptions for each row
  execute function dodo_internal.merge_subscription();
create trigger dodo_merge before insert or update on public.payments for each row
  execute function dodo_internal.merge_payment();

-- Payments that came before their subscription get its owner, and may have been undone already.
create function dodo_internal.subscriptions_arrived() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  early text[] := dodo_internal.payments_of(array(select subscription_id from new_rows));
begin
  if early <> '{}' then
    update public.payments set user_id = user_id where payment_id = any (early);
  end if;
  return null;
end $$;

create trigger dodo_arrived after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.subscriptions_arrived();

create or replace trigger dodo_blank before update of data on public.webhook_events for each row
  execute function dodo_internal.blank_event();

-- New events are looked at together, and not at all while nobody is erased.
create function dodo_internal.blank_new_events() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  if exists (select from public.erasures) then
    update public.webhook_events set data = data where webhook_id = any (array(
      select webhook_id from new_rows where dodo_internal.is_about_erased(data ->> 'payment_id', data ->> 'subscription_id',
        coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id'))));
  end if;
  return null;
end $$;

create trigger dodo_logged after insert on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.blank_new_events();

-- What the service must ask Dodo about, cancel and overwrite.
create or replace function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as (select * from dodo_internal.customers_of($1))
  select json_build_object(
    'customer_ids', array(select customer_id from tied),
    'own_customer_ids', array(select customer_id from tied where is_own),
    'billing_ids', array(
      select s.subscription_id from public.subscriptions s
      where s.customer_id in (select customer_id from tied) and s.status <> all (dodo_internal.statuses('ended'))
        and coalesce(s.user_id = $1, s.customer_id in (select customer_id from tied where is_own))
        -- Another app's subscription is not ours to end.
        and exists (select from public.subscription_access a where a.subscription_id = s.subscription_id)))
$$;

-- A purchase that turns up after the erasure, or comes back to life, may be billing: take the steps again.
create or replace function dodo_internal.erase_again() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  who text;
begin
  if current_setting('dodo_internal.is_blanking', true) = 'on' or old.is_erased and new.status = any (dodo_internal.statuses('ended')) then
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
create or replace trigger dodo_erase_changed after update on public.subscriptions for each row
  when (new.is_erased and (not old.is_erased or new.status <> old.status))
  execute function dodo_internal.erase_again();

drop trigger dodo_claimed on public.subscriptions;
drop trigger dodo_newer_wins on public.subscriptions;
drop trigger dodo_newer_wins on public.payments;
drop function dodo_internal.trial_cut_at;

-- Below, writing to a row has its triggers apply the new rules. Only rows whose answer may change are written.

-- Trials whose end was moved.
update public.subscriptions set trial_until = null
where status = 'active' and trial_period_days > 0 and previous_billing_date <= created_at + interval '1 minute'
  and abs(date_part('epoch', next_billing_date) - date_part('epoch', created_at) - trial_period_days * 86400.0) > 3600;

update public.subscriptions set has_reversals = true where subscription_id in (
  select unnest(p.subscription_id || array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}'))
  from public.payments p join public.payment_history h using (payment_id)
  where h.undone_by is not null and p.payment_id in (
    select payment_id from public.refunds union select payment_id from public.disputes
    union select payment_id from public.payments where refund_status = 'full'));

-- Version 2 forgot a hold once its subscription was cancelled. The log still has it, so its events
-- are written again. Being older than the row, they add only what they know of holds and periods.
do $$
#variable_conflict use_variable
declare
  seen record;
begin
  for seen in
    select * from (
      select s.subscription_id as id, e.data, e.envelope ->> 'timestamp' as sent_at,
             bool_or(e.data ->> 'status' = any (dodo_internal.statuses('hold'))) over (partition by s.subscription_id) as was_held
      from public.subscriptions s, dodo_internal.events_about(array[s.customer_id]) e
      where s.status = 'cancelled' and s.cancel_at_next_billing_date and s.next_billing_date > now()
        and e.processed and e.event_type like 'subscription.%' and e.data ->> 'subscription_id' = s.subscription_id
    ) logged where was_held and data ->> 'status' is not null and data ->> 'product_id' is not null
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
