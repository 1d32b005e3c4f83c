-- The rules of schema version 4, and each subscription's history. They are swapped in one step, so that no write falls between.

-- Writes wait from here on, and reads only during the last part.
select set_config('statement_timeout', '0', true);
call dodo_internal.lock_all('public.subscriptions, public.payments, public.refunds, public.disputes', 'share row exclusive');

create function dodo_internal.state_of(s public.subscriptions) returns dodo_internal.subscription_states
language plpgsql immutable set search_path = '' as $$
declare
  starts_at timestamptz := coalesce(nullif(coalesce(s.previous_billing_date, s.created_at), '-infinity'), 'infinity');
begin
  return (s.subscription_id, starts_at, case when isfinite(s.next_billing_date) then greatest(s.next_billing_date, starts_at) end,
    s.event_at, s.event_tiebreak, s.status, s.product_id, coalesce(s.quantity, 1), s.recurring_pre_tax_amount, s.trial_period_days,
    s.cancel_at_next_billing_date is true, s.scheduled_change ->> 'product_id');
end $$;

-- `kind` is how it began: first, renewal, restart (over an hour early, as after an upgrade) or
-- recovery (after a hold or a pause). `charged_at` is its start, or its last change of plan.
create type dodo_internal.paid_period as (
  span tstzrange, kind text, product_id text, quantity integer, amount bigint, charged_at timestamptz, trial_period_days integer);

-- Dodo has no trial status. A trial is the first period, however far its end is moved, until another starts.
create function dodo_internal.trial_end(periods dodo_internal.paid_period[], created_at timestamptz, trial_days integer)
returns timestamptz language plpgsql stable set search_path = '' as $$
declare
  oldest dodo_internal.paid_period := periods[cardinality(periods)];
  ends_at timestamptz := created_at + least(trial_days, 100000) * interval '24 hours';
begin
  if created_at is null then
    return null;
  elsif lower(oldest.span) <= created_at + interval '1 minute'
    or lower(oldest.span) < ends_at and upper(oldest.span) between ends_at - interval '1 hour' and ends_at + interval '1 hour'
  then
    return least(coalesce(upper(oldest.span), ends_at), lower(periods[cardinality(periods) - 1].span));
  end if;
  -- No state of the trial itself is here, so it ended by the first charge that we saw.
  return least(ends_at, case when oldest.charged_at is not null then lower(oldest.span) end);
end $$;

-- The three lists are of its paid periods, newest first. A hold is an unbroken run of `past_due` and `on_hold`, and a cancel keeps it.
-- `hold_cause` is the charge that failed: a renewal, a change (in a period that was paid for), the
-- first purchase, or a comeback (from a pause, say).
create function dodo_internal.read_history(states dodo_internal.subscription_states[], created_at timestamptz,
  out spans tstzrange[], out kinds text[], out products text[], out held_since timestamptz, out hold_cause text, out trial_ends_at timestamptz)
language plpgsql stable set search_path = '' as $$
declare
  hold constant text[] := dodo_internal.statuses('hold');
  state dodo_internal.subscription_states;
  previous dodo_internal.subscription_states;
  periods dodo_internal.paid_period[];
  latest dodo_internal.paid_period;
  before_last_charge dodo_internal.paid_period[];
  active_product_id text;
  is_same_plan boolean;
  may_fail_until timestamptz;
  has_failed boolean;
  is_recovering boolean;
begin
  for place in 1..cardinality(states) loop
    previous := state;
    state := states[place];
    latest := periods[1];
    is_same_plan := (state.product_id, state.quantity, state.amount) is not distinct from (latest.product_id, latest.quantity, latest.amount);
    -- Dodo may show a new period or plan as `active` up to three days before its charge fails.
    may_fail_until := case when latest.charged_at > created_at + interval '1 minute' then
      latest.charged_at + least(interval '72 hours', (upper(latest.span) - lower(latest.span)) / 2) end;
    -- An import that shows a hold after its cancel only lags.
    if state.status <> all (hold || '{cancelled}') or state.status = any (hold) and previous.status = 'cancelled' and state.event_tiebreak <> '' then
      held_since := null;
      hold_cause := null;
    end if;

    if state.status = any (hold) and held_since is null then
      -- The API does not say when a hold began. Most begin when a charge falls due.
      select coalesce(max(greatest(due, previous.event_at)), nullif(state.event_at, 'epoch')) into held_since
      from unnest(array[state.starts_at, state.ends_at]) due
      where state.event_tiebreak = '' and due <= state.event_at and due > coalesce(previous.event_at - interval '72 hours', '-infinity');
      has_failed := held_since < may_fail_until and (is_same_plan or state.starts_at < lower(latest.span));
      periods := case when has_failed then before_last_charge else periods end;
      hold_cause := coalesce(hold_cause, case
        when previous.status in ('pending', 'failed') then 'purchase'
        when previous.status <> 'active' then 'comeback'
        when held_since < upper(periods[1].span) - interval '1 hour' and periods[1].product_id is not null
          and (has_failed or not is_same_plan or state.starts_at > lower(latest.span) + interval '1 hour') then 'change'
        else 'renewal' end);

    -- The newest state's dates count whatever its status, since the events of a renewal may be lost.
    elsif isfinite(state.starts_at) and (state.status = 'active' or place = cardinality(states) and hold_cause is null) then
      if not is_same_plan or state.starts_at is distinct from lower(latest.span) then
        -- A plan and then its dates, in two events, are one charge.
        before_last_charge := case when is_same_plan and state.starts_at < may_fail_until then before_last_charge else periods end;
        latest.charged_at := case when state.starts_at = lower(latest.span) then state.event_at else state.starts_at end;
      end if;
      -- It replaces any period that starts at the same time or later, as when a trial is extended.
      while lower(periods[1].span) >= state.starts_at loop
        periods := periods[2:];
      end loop;
      periods := (tstzrange(state.starts_at, state.ends_at, '[]'), case
        when state.starts_at = lower(latest.span) then latest.kind
        when state.starts_at < upper(periods[1].span) - interval '1 hour' then 'restart'
        when periods[1].kind is null and state.starts_at <= created_at + interval '1 minute' then 'first'
        when is_recovering then 'recovery' else 'renewal' end,
        state.product_id, state.quantity, state.amount, latest.charged_at, state.trial_period_days)::dodo_internal.paid_period || periods;
    end if;
    is_recovering := state.status = any (hold || '{paused}') or is_recovering and state.ends_at <= state.event_at;
    active_product_id := case when state.status = 'active' then state.product_id else active_product_id end;
  end loop;

  -- It is on hold and we saw no paid period, as when an import finds it so. Take the one that led up to the hold.
  if periods is null and isfinite(state.starts_at) then
    periods := array[(case
      when state.starts_at > created_at + interval '1 minute'
        and held_since < state.starts_at + least(interval '72 hours', (state.ends_at - state.starts_at) / 2)
      then tstzrange(greatest(created_at, state.starts_at - (state.ends_at - state.starts_at)), state.starts_at, '[]')
      else tstzrange(least(state.starts_at, held_since), least(state.ends_at, held_since), '[]') end,
      'renewal', coalesce(active_product_id, state.product_id), state.quantity, null, null, null)::dodo_internal.paid_period];
  end if;
  foreach latest in array coalesce(periods, '{}') loop
    spans := spans || latest.span;
    kinds := kinds || latest.kind;
    products := products || latest.product_id;
  end loop;
  if greatest(state.trial_period_days, latest.trial_period_days) > 0 then
    trial_ends_at := dodo_internal.trial_end(periods, created_at, greatest(state.trial_period_days, latest.trial_period_days));
  end if;
end $$;

-- The states that the rules need, oldest first: those of the first two periods, for the trial, and of
-- the last six periods or 90 days. So an old daily plan costs no more than a young one.
create function dodo_internal.states_before(newest dodo_internal.subscription_states) returns dodo_internal.subscription_states[]
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan
-- So that `distinct` follows the key, and stops early.
set enable_seqscan = off set enable_hashagg = off set enable_sort = off set jit = off as $$
begin
  return array(
    with own as not materialized (
      select * from dodo_internal.subscription_states where subscription_id = newest.subscription_id
    ), starts as not materialized (
      select starts_at from own where status = 'active' and starts_at < newest.starts_at
    ), recent (since) as (
      select least(coalesce((select distinct * from starts order by 1 desc offset 4 limit 1), '-infinity'), newest.starts_at - interval '2160 hours')
    )
    select (s.*)::dodo_internal.subscription_states from (
      select * from own where starts_at >= (table recent)
      union all
      select * from own where starts_at <= least((table recent) - interval '1 microsecond', (select distinct * from starts order by 1 offset 1 limit 1))) s
    -- A replay, or an edit that leaves the status, stands in for the stored copy.
    where (event_at, event_tiebreak, status) <> (newest.event_at, newest.event_tiebreak, newest.status)
    order by event_at, event_tiebreak);
end $$;

-- Version 3 kept these states in columns of the row. Of the earlier periods' products it kept only the one
-- before a hold. For another period that is still running, the log may tell.
-- A made-up tiebreak sorts before any real one of its stage, so a replay of the real event counts.
insert into dodo_internal.subscription_states
select s.subscription_id, seen.starts_at, seen.ends_at, seen.event_at, seen.tiebreak, seen.status, seen.product_id,
       own.quantity, own.amount, own.trial_period_days, own.is_cancelling, own.scheduled_product_id
from public.subscriptions s
cross join dodo_internal.state_of(s.*) own
cross join lateral (
  select lower(span), upper(span), seen_at, '5-', 'active', case
    when place = 1 and s.before_hold is not null then s.before_hold ->> 'product_id'
    when upper(span) > now() then (
      select min(e.data ->> 'product_id') from dodo_internal.events_about(array[s.customer_id]) e
      where e.event_type like 'subscription.%' and e.data ->> 'subscription_id' = s.subscription_id and e.data ->> 'status' = 'active'
        and starts_with(e.data ->> 'previous_billing_date', to_char(lower(earlier.span) at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS'))
      having count(distinct e.data ->> 'product_id') = 1) end
  from unnest(s.earlier_periods, s.earlier_periods_seen_at) with ordinality earlier (span, seen_at, place) where span is not null
  union all
  select s.trial_cut_at, null, s.trial_cut_at, '5-', 'active', null
  where s.trial_cut_at < own.starts_at and s.trial_cut_at < all (select lower(span) from unnest(s.earlier_periods) span where lower(span) > s.created_at + interval '1 minute')
  union all
  select 'infinity', null, s.off_hold_at, coalesce(s.before_hold ->> 'tiebreak', ''), s.before_hold ->> 'status', s.before_hold ->> 'product_id'
  where s.before_hold ->> 'status' is not null
  union all
  select own.starts_at, own.ends_at, held_at, '2-', 'on_hold', s.product_id
  from unnest(coalesce(s.on_hold_times, case when s.hold_found_at is null then array[s.on_hold_since] end)) held_at
  where s.on_hold_since is not null
  union all
  select own.starts_at, own.ends_at, s.hold_found_at, '', 'on_hold', s.product_id
) seen (starts_at, ends_at, event_at, tiebreak, status, product_id)
where num_nonnulls(s.earlier_periods, s.trial_cut_at, s.on_hold_since) > 0 and seen.event_at is not null
  -- The row itself is the newest state.
  and (seen.event_at <> s.event_at or seen.starts_at <> own.starts_at or seen.status = 'on_hold' and s.status <> all (dodo_internal.statuses('hold')))
on conflict do nothing;

-- This changes none of Dodo's data, so no trigger runs for it: neither ours nor the app's.
do $$
declare
  triggers name[] := array(select tgname from pg_trigger where tgrelid = 'public.subscriptions'::regclass and not tgisinternal and tgenabled = 'O');
  trigger_name name;
begin
  foreach trigger_name in array triggers loop
    execute format('alter table public.subscriptions disable trigger %I', trigger_name);
  end loop;
  update public.subscriptions s set (hold_cause, paid_periods, paid_period_kinds, paid_period_products) = (
    select h.hold_cause, h.spans, h.kinds, h.products
    from dodo_internal.state_of(s.*) own,
      dodo_internal.read_history(dodo_internal.states_before(own.*) || (own.*)::dodo_internal.subscription_states, s.created_at) h)
  where true;
  foreach trigger_name in array triggers loop
    execute format('alter table public.subscriptions enable trigger %I', trigger_name);
  end loop;
end $$;

call dodo_internal.lock_all('public.active_grants, public.subscription_access, public.payment_history, public.monthly_recurring_revenue,
  public.refunds, public.disputes, public.billing_changes, dodo_internal.reviews, public.users, public.erasures', 'access exclusive');
drop procedure dodo_internal.lock_all;

drop function dodo_internal.subscription_news;
drop function dodo_internal.money_news;
drop function dodo_internal.review;
drop trigger dodo_note_moved on public.subscriptions;
drop index public.dodo_subscriptions_by_due_date;
drop function public.billing_checkup;
drop view dodo_internal.data_findings;
drop function dodo_internal.ownerless_in_auth;
drop function dodo_internal.accounts_now;
drop function dodo_internal.is_erased_customer;

-- The signed-in user, from where auth.uid() looks. Text, because third-party auth has ids that are no UUIDs.
create or replace function dodo_internal.caller_id() returns text
language plpgsql stable set search_path = '' as $$
declare
  subject constant text := coalesce(
    nullif(current_setting('request.jwt.claim.sub', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub');
begin
  -- Nobody signs in as a team.
  return case when not starts_with(subject, 'team:') then subject end;
end $$;

-- Of a subscription or a payment whose first charge has neither succeeded nor failed.
create function dodo_internal.is_unsettled(status text) returns boolean
language sql immutable set search_path = ''
return status in ('pending', 'processing') or starts_with(status, 'requires_');

grant execute on function dodo_internal.is_unsettled to service_role;

call dodo_internal.lock_down('public.billing_team_members');

create index billing_users_that_are_teams on public.users (supabase_user_id) where starts_with(supabase_user_id, 'team:');

create index billing_subscriptions_by_overruled on public.subscriptions (overruled_user_id) where overruled_user_id is not null;

-- Only the search for overdue renewals names `on_demand`. If `status = 'active'` were enough to use
-- this, Postgres would read all of it to find one user's rows, until the table is first analyzed.
create index billing_subscriptions_by_due_date on public.subscriptions (next_billing_date) where status = 'active' and on_demand is not true;

create index billing_payments_by_overruled on public.payments (overruled_user_id) where overruled_user_id is not null;

-- Not partial: before an `analyze`, Postgres would read a partial index whole to find one user's payments.
create index billing_payments_by_day on public.payments ((timezone('UTC', coalesce(created_at, event_at))::date));

-- Whether two states say different things, whenever each was seen.
create function dodo_internal.states_differ(a dodo_internal.subscription_states, b dodo_internal.subscription_states) returns boolean
language plpgsql immutable set search_path = '' as $$
begin
  a.event_at := b.event_at;
  a.event_tiebreak := b.event_tiebreak;
  return a is distinct from b;
end $$;

-- A foreign key would do this too, but would refuse `truncate subscriptions`.
create function dodo_internal.delete_states() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if tg_op = 'TRUNCATE' then
    truncate dodo_internal.subscription_states;
  else
    delete from dodo_internal.subscription_states where subscription_id = old.subscription_id;
  end if;
  return null;
end $$;

create trigger dodo_delete_states after delete on public.subscriptions for each row execute function dodo_internal.delete_states();

create trigger dodo_truncate_states after truncate on public.subscriptions execute function dodo_internal.delete_states();

-- Whether a purchase names its owner in its metadata, on a customer that is another user's. Dodo finds a
-- customer by whatever address a buyer types, so such a row has that user's name and phone number.
create function dodo_internal.is_gift(owner text, customer text, claimed_by text, parent_id text) returns boolean
language plpgsql stable security definer cost 1000 set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  return ($1 in ($3, (select s.claimed_user_id from public.subscriptions s where s.subscription_id = $4))) is true
    and (select bool_and(user_id <> $1) from dodo_internal.user_customers where customer_id = $2 and tie = 'link') is true;
end $$;

grant execute on function dodo_internal.is_gift to authenticated, service_role;

drop policy dodo_read_own on public.subscriptions;
create policy dodo_read_own on public.subscriptions for select to authenticated
  using (user_id = (select dodo_internal.caller_id()) and not dodo_internal.is_gift(user_id, customer_id, claimed_user_id, null));

drop policy dodo_read_own on public.payments;
create policy dodo_read_own on public.payments for select to authenticated
  using (user_id = (select dodo_internal.caller_id()) and not dodo_internal.is_gift(user_id, customer_id, claimed_user_id, subscription_id));

-- Whether only metadata gives a team this subscription or payment, on a customer that is not the team's. Anyone
-- can type a team's id into a payment link. That may give the team a tier, but must never get in its way.
create function dodo_internal.is_strangers(owner text, subscription text, payment text) returns boolean
language plpgsql stable security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  return starts_with($1, 'team:') and exists (
    select from (
      select s.customer_id, s.assigned_user_id from public.subscriptions s where s.subscription_id = $2
      union all select p.customer_id, p.assigned_user_id from public.payments p where p.payment_id = $3) bought
    where bought.assigned_user_id is distinct from $1
      and not exists (select from dodo_internal.user_customers t where t.user_id = $1 and t.customer_id = bought.customer_id and t.tie = 'link'));
end $$;

grant execute on function dodo_internal.is_strangers to service_role;

-- A check of a new card buys nothing, even if it has an amount. Dues that are paid on the same page have a `charge_type`.
create function dodo_internal.is_card_check(p public.payments) returns boolean
language sql immutable set search_path = ''
return p.is_update_payment_method is true and p.charge_type is null;

-- A refund's amount in its payment's currency, or null if that is unknown. Amounts in different currencies are never compared.
create function dodo_internal.refunded_in(currency text, r public.refunds) returns bigint
language sql immutable set search_path = ''
return coalesce(r.converted_amount, case when r.currency is null or upper(r.currency) = upper($1) then r.amount end);

grant execute on function dodo_internal.is_card_check to service_role;

grant execute on function dodo_internal.refunded_in to service_role;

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
       case when dispute.charged_back then dispute.opened_at when refund.status = 'full' then coalesce(refunded.last_at, p.event_at) end as undone_at,
       dodo_internal.is_card_check(p.*) as is_card_check,
       exists (select from public.users u where (u.supabase_user_id, u.dodo_customer_id) = (p.user_id, p.customer_id)) as is_on_own_customer,
       dodo_internal.is_gift(p.user_id, p.customer_id, p.claimed_user_id, p.subscription_id) as is_gift, p.payment_method_type
from public.payments p
cross join lateral (
  select count(*), bool_or(not r.is_partial) as whole, max(coalesce(r.created_at, r.event_at)) as last_at,
         least(coalesce(sum(greatest(dodo_internal.refunded_in(p.currency, r.*), 0)), 0), 9223372036854775807)::bigint as amount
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
       s.paid_periods, s.trial_amount, card.is_lacking as lacks_card, s.paid_period_kinds, s.paid_period_products
from public.subscriptions s
-- A change of plan whose charge failed leaves the user what they had paid for.
left join public.plans p on p.product_id = case when s.hold_cause = 'change' then s.paid_period_products[1] else s.product_id end
left join (select * from public.billing_settings where id limit 1) settings on true
cross join lateral (
  select case when s.hold_cause <> 'change' and s.paid_period_products[1] <> s.product_id
    then dodo_internal.lower_tier(s.product_id, s.paid_period_products[1]) else coalesce(p.tier, settings.unmapped_tier) end
) bought (tier)
-- A left join costs nothing in a query that reads no rank.
left join public.tiers t on t.name = bought.tier
cross join lateral (
  select
    -- A row that was last written under schema version 2 has no trial_until.
    coalesce(s.trial_until, case when s.trial_period_days > 0 then
      least(s.trial_cut_at, s.created_at + least(s.trial_period_days, 100000) * interval '24 hours') end) as trial_ends_at,
    -- A scheduled cancel, or the end of its term if that falls in this cycle. Dodo's dates differ by seconds.
    least(case when s.cancel_at_next_billing_date then s.next_billing_date end,
      case when s.expires_at - interval '1 hour' between coalesce(s.previous_billing_date, '-infinity') and s.next_billing_date
        then s.expires_at end) as ends_at
) planned
cross join lateral (select (not s.has_payment_method and planned.trial_ends_at >= s.next_billing_date) is true) card (is_lacking)
cross join lateral (select case when settings.refund_ends_access then s.refunded_at end) refund (ends_at)
cross join lateral (select case when s.hold_cause = 'change' then upper(s.paid_periods[1]) end) still_paid (until)
cross join lateral (
  select least(s.charged_back_at, refund.ends_at, s.unknown_at, coalesce(case
    when s.is_erased then null
    when s.status = 'active' then coalesce(planned.ends_at, 'infinity')
    when s.status = 'cancelled' and s.cancel_at_next_billing_date then
      coalesce(still_paid.until, least(s.next_billing_date, case when s.hold_cause is not null then upper(s.paid_periods[1]) end))
    -- The owner's cancel keeps what was paid for, and the merchant's does not.
    when s.status = 'cancelled' and s.owner_cancelled_at >= coalesce(s.cancelled_at - interval '5 minutes', '-infinity') then still_paid.until
    -- A hold never grants more than the user had before it.
    when s.paused_at is not null or s.hold_cause in ('purchase', 'comeback') then null
    -- Dodo's API leaves the deadline out, and its longest grace is 30 days.
    when s.status = 'past_due' then greatest(still_paid.until,
      coalesce(s.past_due_ends_at, least(coalesce(s.on_hold_since, nullif(s.event_at, 'epoch')), s.next_billing_date) + interval '720 hours'))
    when s.status = 'on_hold' then greatest(still_paid.until, s.on_hold_since + settings.on_hold_grace)
  end, '-infinity')) as until
) access
-- With no unmapped_tier, a product that is not a plan is another app's, and has no row here.
where bought.tier is not null;

-- Until when a product in a payment's cart gives its tier: infinity for life, and null if it gives none now.
-- A function, since few payments get this far and the plan of `payment_history` is costly to start.
create function dodo_internal.owned_until(payment text, product text) returns timestamptz
language plpgsql stable security definer set search_path = '' as $$
declare
  until timestamptz := (select case when seconds is null then 'infinity' else ends_at end
    from dodo_internal.bought_terms where payment_id = payment and product_id = product);
begin
  if until > now() then
    return (
      select until from public.payment_history h
      where h.payment_id = payment and h.status = 'succeeded' and h.undone_by is null
        -- A subscription's cart may list its recurring product too.
        and (h.is_one_time or exists (select from public.products where product_id = product and not is_recurring)));
  end if;
  return null;
end $$;

grant execute on function dodo_internal.owned_until to service_role;

-- Everything that grants a tier right now. A null `ends_at` is no end in sight.
create or replace view public.active_grants with (security_invoker) as
select user_id, product_id, tier, rank, subscription_id, null as payment_id, 'subscription' as source, created_at,
       trial_ends_at, null::uuid as grant_id, access_ends_at as ends_at,
       paid_periods, payment_frequency_interval, trial_amount, needs_payment, paid_period_kinds
from public.subscription_access where grants_access
union all
select p.user_id, l.product_id, l.tier, t.rank, null, p.payment_id, case when isfinite(owned.until) then 'pass' else 'lifetime' end, p.created_at,
       null, null, nullif(owned.until, 'infinity'), null, null, null, false, null
from public.payments p
join public.plans l on p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', l.product_id))
left join public.tiers t on t.name = l.tier
cross join dodo_internal.owned_until(p.payment_id, l.product_id) owned (until)
where p.product_cart is not null and not p.is_erased and owned.until is not null
union all
select g.user_id, null, g.tier, t.rank, null, null, 'manual', g.created_at, null, g.id, g.ends_at, null, null, null, false, null
from public.manual_grants g
left join public.tiers t on t.name = g.tier
where coalesce(g.ends_at, 'infinity') > now();

-- The one grant that gives a user their tier and their usage windows. Within a rank, a trial comes
-- last, so that starting one refills nothing, then one in a hold; and a subscription that is paid up comes first.
create or replace view dodo_internal.winning_grants with (security_invoker) as
select distinct on (user_id) * from public.active_grants
order by user_id, rank desc, starts_with(user_id, 'team:') and dodo_internal.is_strangers(user_id, subscription_id, payment_id),
         (trial_ends_at > now()) is true, needs_payment, subscription_id is null,
         created_at desc nulls last, subscription_id, tier;

-- When the last of a user's grants of a tier ends. Null if one has no end in sight.
create function dodo_internal.tier_ends_at(who text, tier_name text) returns timestamptz
language plpgsql stable set search_path = '' as $$
begin
  return (select nullif(max(coalesce(ends_at, 'infinity')), 'infinity') from public.active_grants where user_id = who and tier = tier_name);
end $$;

grant execute on function dodo_internal.tier_ends_at to service_role;

-- The seats of one grant. Null unless it is a subscription that is sold by the seat.
create function dodo_internal.seats_in(g public.active_grants) returns integer
language plpgsql stable set search_path = '' as $$
begin
  return (select coalesce(s.quantity, 1) from public.subscriptions s, public.plans l
    where s.subscription_id = g.subscription_id and l.product_id = g.product_id and l.is_per_seat);
end $$;

-- The seats that an owner's best grants give. Null is no limit, as when one of them is not sold by the seat.
-- A trial, or a plan that is set to end, does not lower what those beneath it give: anyone who knows a team's
-- billing address can start one on its customer.
create function dodo_internal.seats_of(owner text) returns integer
language plpgsql stable set search_path = '' as $$
begin
  return (
    with own as (
      select g.rank, dodo_internal.seats_in(g.*) as seats, g.subscription_id is not null and (g.trial_ends_at > now()
        or (select s.cancel_at_next_billing_date from public.subscriptions s where s.subscription_id = g.subscription_id)) is true as is_passing
      from public.active_grants g where g.user_id = $1 and not dodo_internal.is_strangers($1, g.subscription_id, g.payment_id))
    select case when bool_and(seats is not null) then max(seats) end from own
    where not exists (select from own higher where higher.rank > own.rank and not higher.is_passing));
end $$;

grant execute on function dodo_internal.seats_in, dodo_internal.seats_of to service_role;

-- One row for each id, known or not. PL/pgSQL, so that the query is planned once a connection.
create function public.billing_access_details(user_ids text[])
returns table (user_id text, tier text, rank integer, active boolean, features jsonb, subscription json, access_ends_at timestamptz, seats integer)
language plpgsql stable
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select asked.id, t.name, t.rank, best.tier is not null, t.features, shown.subscription, case
    when best.tier is null then shown.access_ends_at
    when best.ends_at is not null then dodo_internal.tier_ends_at(asked.id, best.tier) end,
    case when best.tier is not null and (starts_with(asked.id, 'team:')
      or best.product_id = any (array(select product_id from public.plans where is_per_seat))) then dodo_internal.seats_of(asked.id) end
  from unnest(user_ids) asked (id)
  left join lateral (
    select row_to_json(fields) as subscription, s.access_ends_at
    from public.subscription_access s, lateral (
      select s.subscription_id, s.status, s.product_id, s.quantity, s.currency, s.recurring_pre_tax_amount,
             s.payment_frequency_interval, s.payment_frequency_count, s.trial_period_days, s.created_at,
             s.previous_billing_date, s.next_billing_date, s.cancel_at_next_billing_date, s.cancelled_at,
             s.access_ends_at, s.trial_ends_at, s.scheduled_change, s.needs_payment, s.will_renew, s.has_payment_method, s.on_demand
    ) fields
    where s.user_id = asked.id and (s.grants_access or s.is_open)
    order by starts_with(asked.id, 'team:') and dodo_internal.is_strangers(asked.id, s.subscription_id, null),
      s.grants_access desc, s.rank desc, s.is_running desc, s.will_renew desc, s.created_at desc nulls last, s.subscription_id
    limit 1
  ) shown on true
  left join lateral (select g.tier, g.ends_at, g.product_id from dodo_internal.winning_grants g where g.user_id = asked.id limit 1) best on true
  join public.tiers t on t.name = coalesce(best.tier, (select b.free_tier from public.billing_settings b where b.id));
end $$;

-- Apps' own views and functions stand on this one, so its columns never change.
create or replace function public.billing_access(user_ids text[])
returns table (user_id text, tier text, rank integer, active boolean, features jsonb, subscription json)
language plpgsql stable set search_path = '' as $$
begin
  return query select a.user_id, a.tier, a.rank, a.active, a.features, a.subscription from public.billing_access_details(user_ids) a;
end $$;

revoke all on function public.billing_access, public.billing_access_details from public, anon, authenticated;

grant execute on function public.billing_access, public.billing_access_details to service_role;

-- The payments that moved money for this app. With no unmapped_tier, other apps sell from the same Dodo account.
create view dodo_internal.sales with (security_invoker) as
select p.payment_id, p.user_id, p.customer_id, p.subscription_id, p.product_cart, p.total_amount, p.tax, p.currency,
       p.settlement_amount, p.settlement_tax, p.settlement_currency, p.business_id, p.is_erased, coalesce(p.created_at, p.event_at) as paid_at
from public.payments p
where p.status = 'succeeded' and p.total_amount > 0 and (p.is_update_payment_method is not true or not dodo_internal.is_card_check(p.*))
  and ((select b.unmapped_tier is not null from public.billing_settings b where b.id)
    or exists (select from public.subscription_access a where a.subscription_id = p.subscription_id offset 0)
    or exists (select from public.subscription_access a
      where a.subscription_id = any (array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}')))
    or exists (select from (select product_id from public.plans union all select product_id from public.packs) sold
      where p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', sold.product_id))));

grant select on dodo_internal.sales to service_role;

-- Whether the winning grant has that rank, which is whether any grant has. It runs for every gated
-- query of the app, so it reads no more tables than the answer needs.
create function dodo_internal.owner_has_tier(owner text, tier_name text) returns boolean
language plpgsql stable
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  held text[] := array(select tier from public.subscription_access where user_id = owner and grants_access);
begin
  if tier_name = any (held) then
    return true;
  end if;
  held := held || array(select tier from public.active_grants where user_id = owner and source <> 'subscription');
  if held = '{}' and owner is not null then
    held := array(select free_tier from public.billing_settings where id);
  end if;
  return exists (select from public.tiers where name = any (held) and rank >= (select rank from public.tiers where name = tier_name));
end $$;

create or replace function dodo_internal.caller_has_tier(tier_name text) returns boolean
language plpgsql stable security definer set search_path = '' as $$
begin
  return dodo_internal.owner_has_tier(dodo_internal.caller_id(), tier_name);
end $$;

create function dodo_internal.callers_teams_with_tier(tier_name text) returns text[]
language plpgsql stable security definer set search_path = '' set jit = off as $$
declare
  caller constant text := dodo_internal.caller_id();
  team text;
  teams text[] := '{}';
begin
  for team in select m.team_id from public.billing_team_members m where m.user_id = caller loop
    if team <> all (teams) and dodo_internal.owner_has_tier('team:' || team, tier_name) then
      teams := teams || team;
    end if;
  end loop;
  return teams;
end $$;

-- The ids of the caller's teams that have this tier or a higher one.
create function public.billing_teams_with_tier(tier text) returns text[]
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.callers_teams_with_tier(tier);
end $$;

revoke all on function public.billing_teams_with_tier, dodo_internal.callers_teams_with_tier from public;

grant execute on function public.billing_teams_with_tier, dodo_internal.callers_teams_with_tier to anon, authenticated, service_role;

-- Null where there is no limit.
create function public.billing_seats(team_id text) returns integer
language plpgsql stable security definer set search_path = '' set jit = off as $$
begin
  return dodo_internal.seats_of('team:' || $1);
end $$;

-- Null unless the user is a member.
create function public.billing_membership(team text, member text) returns json
language plpgsql stable security definer set search_path = '' set jit = off set lock_timeout = '1s' as $$
begin
  return (
    select json_build_object(
      'can_manage', bool_or(m.can_manage) filter (where m.user_id = $2) is true, 'name', min(m.team_name), 'members', count(distinct m.user_id),
      'is_caller_erased', exists (select from public.erasures e where e.user_id = $2))
    from public.billing_team_members m where m.team_id = $1 having bool_or(m.user_id = $2));
end $$;

-- For reports, which must work while the app's view does not. `owners` are ids such as `team:42`.
create function dodo_internal.members_of(owners text[]) returns table (owner_id text, user_id text, can_manage boolean, team_name text)
language plpgsql stable set search_path = '' set plan_cache_mode = force_custom_plan as $$
declare
  teams constant text[] := array(select substr(id, 6) from unnest($1) id where starts_with(id, 'team:'));
begin
  if teams <> '{}' then
    return query select 'team:' || m.team_id, m.user_id::text, m.can_manage is true, m.team_name::text
    from public.billing_team_members m where m.team_id in (select unnest(teams));
  end if;
exception when others then
  return;
end $$;

revoke all on function public.billing_seats, public.billing_membership from public, anon, authenticated;

grant execute on function public.billing_seats, public.billing_membership to service_role;

create procedure dodo_internal.take_billing_lock()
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
  if current_setting('transaction_isolation') <> 'read committed' then
    begin
      perform from dodo_internal.turns for update;
    exception when serialization_failure then
      raise exception 'billing rows were written since this transaction began, and it cannot see them'
        using errcode = 'serialization_failure', hint = 'Run the transaction again, or at the level read committed.';
    end;
  end if;
  insert into dodo_internal.turns default values on conflict (id) do update set taken = turns.taken + 1;
end $$;

create or replace function dodo_internal.take_turn() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.take_billing_lock();
  return new;
end $$;

-- A delivery is applied before it is logged, so each of its rows names it, and is dropped if that id
-- was processed. The column only carries the id this far: stored, it would depend on the order of arrival.
create or replace function dodo_internal.skip_processed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  perform from public.webhook_events where webhook_id = new.delivery_id and processed;
  if found then
    return null;
  end if;
  new.delivery_id := null;
  return new;
end $$;

-- An import that only repeats the import before it and the state after it adds nothing, and each `sync` would leave one.
create function dodo_internal.keep_state(older dodo_internal.subscription_states, newest dodo_internal.subscription_states) returns boolean
language plpgsql set search_path = '' as $$
begin
  insert into dodo_internal.subscription_states select older.*
  where older.event_tiebreak <> '' or dodo_internal.states_differ(older, newest) or (
    select event_tiebreak <> '' or dodo_internal.states_differ(older, s) from dodo_internal.subscription_states s
    where subscription_id = older.subscription_id and starts_at = older.starts_at and event_at < older.event_at
    order by event_at desc, event_tiebreak desc limit 1) is not false
  on conflict do nothing;
  return found;
end $$;

-- `stored` is null for a new row. An edit by hand keeps the row's version, and holds until the next event.
create function dodo_internal.merge_history(merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql set search_path = '' as $$
declare
  newest dodo_internal.subscription_states := dodo_internal.state_of(merged);
  is_edit boolean := (incoming.event_at, incoming.event_tiebreak) = (coalesce(stored.event_at, 'epoch'), coalesce(stored.event_tiebreak, ''));
  states dodo_internal.subscription_states[];
  history record;
begin
  if stored.subscription_id is not null then
    if (incoming.event_at, incoming.event_tiebreak) < (stored.event_at, stored.event_tiebreak) then
      if not dodo_internal.keep_state(dodo_internal.state_of(incoming), newest) then
        return merged;
      end if;
    elsif not is_edit or (merged.status, merged.product_id) <> (stored.status, stored.product_id) then
      perform dodo_internal.keep_state(dodo_internal.state_of(stored), newest);
    elsif (dodo_internal.state_of(stored), stored.created_at, stored.on_hold_since) is not distinct from (newest, merged.created_at, merged.on_hold_since) then
      return merged;
    end if;
    states := dodo_internal.states_before(newest);
    merged.is_tied := dodo_internal.is_in_doubt(states || newest);
    merged.refetched_at := case when merged.is_tied then 'epoch' else merged.refetched_at end;
  elsif merged.status = 'active' and merged.trial_period_days = 0 and merged.on_hold_since is null
    and newest.starts_at <= merged.created_at + interval '1 minute'
  then
    -- A plain first purchase has one period and nothing to work out. This spares a tenth of its cost.
    merged.paid_periods := array[tstzrange(newest.starts_at, newest.ends_at, '[]')];
    merged.paid_period_kinds := '{first}';
    merged.paid_period_products := array[merged.product_id];
    return merged;
  end if;

  if is_edit then
    newest.event_at := coalesce(merged.on_hold_since, now());
    newest.event_tiebreak := 'edit';
  end if;
  history := dodo_internal.read_history(states || newest, merged.created_at);
  merged.hold_cause := history.hold_cause;
  merged.on_hold_since := case when history.hold_cause is null then null when is_edit then newest.event_at
    else coalesce(history.held_since, stored.on_hold_since) end;
  merged.hold_refetch_at := case when history.hold_cause is not null then merged.hold_refetch_at end;
  merged.trial_until := history.trial_ends_at;
  merged.paid_periods := history.spans;
  merged.paid_period_kinds := history.kinds;
  merged.paid_period_products := history.products;
  return merged;
end $$;

create or replace function dodo_internal.merge_reversals(merged public.subscriptions) returns public.subscriptions
language plpgsql stable set search_path = '' as $$
declare
  periods tstzrange[] := merged.paid_periods;
  payment_ids text[] := dodo_internal.payments_of(array[merged.subscription_id]);
begin
  with paid as (
    select coalesce(created_at, undone_at) as paid_at, total_amount, upper(currency) as currency, undone_by, undone_at
    from public.payment_history where payment_id = any (payment_ids) and status = 'succeeded' and not is_card_check
  ), later_periods as (
    -- A period's payment may be made up to three days before it starts, but is nearer to it than to the one before.
    select place, lower(period) as starts_at, merged.paid_period_kinds[place] <> 'restart' as is_renewal,
           lower(period) - least(interval '72 hours',
             coalesce(lower(period) - lower(periods[place + 1]), upper(period) - lower(period)) / 2) as paid_from
    from unnest(periods) with ordinality listed (period, place)
    where lower(period) > coalesce(merged.created_at, '-infinity')
  ), for_this_period as (
    -- Once seats were added, only the first payment pays for the period itself. The later ones are for those seats.
    select * from paid where total_amount > 0 and paid_at >= all (select paid_from from later_periods where place = 1)
    order by paid_at, total_amount limit (
      select 1 from dodo_internal.subscription_states h
      where h.subscription_id = merged.subscription_id and h.starts_at = merged.previous_billing_date
        and h.product_id = merged.product_id and h.quantity < merged.quantity limit 1)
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
  merged := dodo_internal.merge_owner(merged, old, new, null);
  merged := dodo_internal.merge_history(merged, old, new);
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
      refunds, disputes, error_code, error_message, payment_link, discount_id, card_issuing_country, card_type,
      is_update_payment_method, charge_type}');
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

-- Of a purchase that failed or was abandoned. If it names nobody, it goes with its customer.
create function dodo_internal.is_attempt(status text) returns boolean
language sql immutable set search_path = ''
return (status = 'failed' or starts_with(status, 'requires_')) is true;

create view dodo_internal.purchases as
select subscription_id as id, customer_id, user_id, departed_user_id, overruled_user_id, is_erased, status from public.subscriptions
union all
select payment_id, customer_id, user_id, departed_user_id, overruled_user_id, is_erased, status from public.payments;

-- The `tie` is `link` if the user is linked to the customer or was the last to be, `purchase` if they own
-- something on it or our checkout made it for them, and `past` if what they had there is another's now.
create view dodo_internal.user_customers (user_id, customer_id, tie) as
select supabase_user_id, dodo_customer_id, 'link'::text from public.users where dodo_customer_id <> ''
union all
select l.user_id, l.customer_id, case
  -- A replaced link to a customer that has another user's purchases and none of this user's was a mistake.
  when l.passed_to is not null or l.why = 'replaced' and (
    select bool_and(coalesce(p.user_id, p.departed_user_id) <> l.user_id)
    from dodo_internal.purchases p where p.customer_id = l.customer_id and not dodo_internal.is_attempt(p.status)) then 'past'
  else 'link' end
from dodo_internal.ended_links l where l.customer_id <> ''
union all select claimed_user_id, dodo_customer_id, 'purchase' from public.customers where claimed_user_id is not null
union all select user_id, customer_id, 'purchase' from dodo_internal.purchases where user_id is not null
union all select departed_user_id, customer_id, 'purchase' from dodo_internal.purchases where departed_user_id is not null
union all select overruled_user_id, customer_id, 'past' from dodo_internal.purchases where overruled_user_id is not null;

create or replace function dodo_internal.customers_of(who text) returns text[]
language plpgsql stable set search_path = '' as $$
begin
  return array(select distinct customer_id from dodo_internal.user_customers where user_id = $1 and customer_id <> '' order by 1);
end $$;

-- A customer belongs to the users with a link. With no link it is erased only if everything on it is: metadata
-- hands over one purchase, and no customer. Null if nothing tells. The user `also` counts as erased already.
create function dodo_internal.is_erased_customer(customer text, also text default null) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return (
    select bool_and(is_erased) from (
      select tie, (user_id = $2 or exists (select from dodo_internal.erased_users e where e.user_id = t.user_id)) is true
      from dodo_internal.user_customers t where customer_id = $1 and tie <> 'past'
      union all
      select 'purchase', is_erased from dodo_internal.purchases
      where customer_id = $1 and coalesce(user_id, departed_user_id) is null and not dodo_internal.is_attempt(status)
    ) votes (tie, is_erased) group by tie order by tie <> 'link' limit 1);
end $$;

-- The first rule that names someone, for a row of `subscriptions` or of `payments`. `parent_id` is a
-- payment's subscription. `user_id` is the owner unless their row in `users` was deleted.
create or replace function dodo_internal.owner_of(purchase anyelement, parent_id text,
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
    select l.passed_to into owner from dodo_internal.ended_links l
    where l.user_id = purchase.claimed_user_id and l.customer_id = purchase.customer_id and l.why = 'taken'
      and l.ended_at >= coalesce(purchase.created_at, '-infinity');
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
    -- A replaced link gives no access, but an erasure reaches what was bought under it.
    select l.user_id, 'former link' into owner, reason from dodo_internal.ended_links l
    where l.customer_id = nullif(purchase.customer_id, '') and l.passed_to is null
      and (l.why = 'deleted' or exists (select from dodo_internal.erased_users e where e.user_id = l.user_id)
        and exists (select from dodo_internal.user_customers t where (t.user_id, t.customer_id, t.tie) = (l.user_id, l.customer_id, 'link')))
    order by l.ended_at desc, l.user_id limit 1;
  end if;

  if owner is null and dodo_internal.is_attempt(purchase.status) then
    is_erased := exists (select from dodo_internal.erased_users) and dodo_internal.is_erased_customer(purchase.customer_id) is true;
  elsif owner is null then
    -- Withdrawing a purchase does not undo its erasure.
    is_erased := purchase.is_erased;
  else
    select exists (select from dodo_internal.erased_users e where e.user_id = owner), case
      when not exists (select from dodo_internal.ended_links l where l.user_id = owner and l.why = 'deleted')
        or exists (select from public.users where supabase_user_id = owner) then owner end
    into is_erased, user_id;
  end if;
end $$;

-- Writes the purchases on these customers whose stored owner is out of date. The merge fills in `user_id`.
create procedure dodo_internal.store_owners(customer_ids text[])
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  update public.subscriptions s set is_erased = (dodo_internal.owner_of(s.*, null)).is_erased
  where s.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(s.*, null);
  update public.payments p set is_erased = (dodo_internal.owner_of(p.*, p.subscription_id)).is_erased
  where p.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(p.*, p.subscription_id);
end $$;

create or replace procedure dodo_internal.derive_owners(customer_ids text[])
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  call dodo_internal.store_owners(customer_ids);
  call dodo_internal.blank_around(customer_ids);
end $$;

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
      where exists (select from dodo_internal.ended_links l where l.user_id = n.supabase_user_id and l.why = 'deleted')
    ) tied (id, customer);
  else
    user_ids := array[new.supabase_user_id];
    customer_ids := array[old.dodo_customer_id, new.dodo_customer_id];
  end if;
  if user_ids is not null then
    update dodo_internal.ended_links l set passed_to = u.supabase_user_id from public.users u
    where l.customer_id = any (array_remove(customer_ids, '')) and l.passed_to is null
      and u.dodo_customer_id = l.customer_id and u.supabase_user_id <> l.user_id;
    call dodo_internal.derive_owners(customer_ids);
    call dodo_internal.choose_current_subscription(user_ids);
  end if;
  return null;
end $$;

create function dodo_internal.link_ends() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.ended_links
  values (old.supabase_user_id, coalesce(old.dodo_customer_id, ''), case when tg_op = 'DELETE' then 'deleted' else 'replaced' end)
  on conflict (user_id, customer_id, why) do update set ended_at = now(), passed_to = null;
  return coalesce(new, old);
end $$;

create trigger dodo_link_deleted before delete on public.users for each row execute function dodo_internal.link_ends();

create trigger dodo_link_replaced before update of dodo_customer_id on public.users for each row
  when (old.dodo_customer_id <> '' and new.dodo_customer_id is distinct from old.dodo_customer_id) execute function dodo_internal.link_ends();

-- A claim or an assignment that is newer than the deletion gives a user their row back.
create or replace function dodo_internal.owner_returns() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if (new.claimed_at, new.assigned_at) is distinct from (old.claimed_at, old.assigned_at)
    and greatest(new.claimed_at, new.assigned_at)
      >= (select max(ended_at) from dodo_internal.ended_links where user_id = new.departed_user_id and why = 'deleted')
  then
    insert into public.users (supabase_user_id) values (new.departed_user_id) on conflict do nothing;
  end if;
  return null;
end $$;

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
    union (select user_id from dodo_internal.ended_links where customer_id = customer and why = 'deleted' except table dodo_internal.erased_users)
    except select heir);

  update public.users set dodo_customer_id = null, updated_at = now() where supabase_user_id = any (others) and dodo_customer_id = customer;
  delete from dodo_internal.ended_links where customer_id = customer and user_id = any (others || heir) and why <> 'deleted';
  update dodo_internal.ended_links set passed_to = heir where customer_id = customer and passed_to = any (others);
  insert into dodo_internal.ended_links select unnest(others), customer, 'taken', heir;
  update public.subscriptions set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  update public.payments set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  call dodo_internal.derive_owners(array[customer]);
  call dodo_internal.note_logins(array[heir]);
end $$;

-- The name of a column, or of a field in Dodo's JSON at any depth.
create or replace function dodo_internal.may_stay(name text) returns boolean
language sql immutable set search_path = ''
return name ~ '(_at|amount)$' or name = any ('{
  id, addon_id, brand_id, business_id, customer_id, discount_id, dispute_id, dodo_customer_id, payment_id, product_id,
  refund_id, subscription_id, subscription_ids, payment_method_id, declined_payment_method_id,
  user_id, assigned_user_id, claimed_user_id, departed_user_id, overruled_user_id,
  customer, addons, product_cart, quantity, scheduled_change, owed_change, seats, is_per_seat,
  currency, tax, tax_inclusive, settlement_currency, settlement_tax, payment_method, payment_method_type, error_code,
  status, refund_status, dispute_status, dispute_stage, is_partial, is_resolved_by_rdr, payload_type,
  charge_type, is_update_payment_method,
  cancel_at_next_billing_date, has_payment_method, on_demand, digital_product_delivered, digital_products_delivered,
  next_billing_date, previous_billing_date, trial_period_days, payment_frequency_count, payment_frequency_interval,
  payment_period_interval, subscription_period_count, subscription_period_interval,
  event_tiebreak, hold_cause, on_hold_since, paid_periods, paid_period_kinds, paid_period_products, trial_until,
  before_hold, earlier_periods, on_hold_times, tiebreak}'::text[]);

-- Brings all that hangs on these customers' purchases into line with them. A customer that turns
-- out to be an erased user's is still to be overwritten at Dodo.
create or replace procedure dodo_internal.blank_around(customer_ids text[])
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
  if newly_erased is not null then
    -- For the failed attempts on them.
    call dodo_internal.store_owners(newly_erased);
    call dodo_internal.reopen_erasures(newly_erased);
  end if;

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
  -- `blank_row` clears their other details.
  update public.refunds r set reason = null
  where payment_id = any (paid) and dodo_internal.is_about_erased(to_jsonb(r.*))
    and to_jsonb(r.*) <> to_jsonb(dodo_internal.row_without_details(r.*));
  update public.disputes d set remarks = null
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
  insert into public.erasures (user_id) values (billing_erase.user_id)
  on conflict on constraint erasures_pkey do update set completed_at = null, next_attempt_at = now();
end $$;

-- What the service must ask Dodo about, cancel and, once the user is scrubbed, overwrite.
create or replace function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as materialized (
    select customer_id, dodo_internal.is_erased_customer(customer_id, $1) is true as is_own, is_linked from (
      select customer_id, bool_or(tie = 'link') as is_linked from dodo_internal.user_customers where user_id = $1 and customer_id <> '' group by 1) ties
  ), bought as (
    select s.subscription_id, tied.*, coalesce(coalesce(s.user_id, s.departed_user_id) = $1, s.is_erased or tied.is_linked) as is_theirs,
           s.status <> all (dodo_internal.statuses('ended')) as is_billing,
           exists (select from public.subscription_access a where a.subscription_id = s.subscription_id) as is_this_apps
    from tied join public.subscriptions s on s.customer_id = tied.customer_id and s.unknown_at is null
  )
  select json_build_object(
    'customer_ids', array(select customer_id from tied order by 1),
    -- Another app's subscription is not ours to end, and needs its customer while it runs.
    'own_customer_ids', array(select customer_id from tied where is_own except select customer_id from bought where is_billing and not is_this_apps),
    'billing_ids', array(select subscription_id from bought where is_theirs and is_this_apps and is_billing order by 1),
    -- On a gift, the billing address is the giver's.
    'addressed_ids', array(select subscription_id from bought where is_theirs and is_this_apps and is_own order by 1))
$$;

-- Removes the details, and with them the access. The attempt's lease starts anew.
create or replace function public.billing_scrub(who text) returns json
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  call dodo_internal.note_teams_with_address_of(who);
  call dodo_internal.take_billing_lock();
  delete from public.manual_grants where user_id = who;
  update public.users set login_email_digest = null, login_seen_at = null where supabase_user_id = who;
  update public.erasures set erased_at = coalesce(erased_at, now()) where user_id = who;
  update public.erasures set next_attempt_at = now() + interval '2 minutes' where user_id = who;
  return public.billing_erasure_scope(who);
end $$;

-- A user was scrubbed, or the operator lifted their erasure.
create or replace function dodo_internal.erasure_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.derive_owners(dodo_internal.customers_of(old.user_id));
  return null;
end $$;

-- Has the service take the steps again for the erased users of these customers.
create or replace procedure dodo_internal.reopen_erasures(customers text[])
language plpgsql set search_path = '' as $$
begin
  update public.erasures set completed_at = null, next_attempt_at = now() where erased_at is not null
    and user_id in (select user_id from dodo_internal.user_customers where customer_id = any ($1) and tie <> 'past');
end $$;

-- Seats that were added inside the window give their share of the time that was left, rounded up.
create function dodo_internal.for_all_seats(amount bigint, winner public.active_grants, starts_at timestamptz, ends_at timestamptz) returns bigint
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  bought public.subscriptions;
  seats numeric := dodo_internal.seats_in(winner);
  unearned numeric;
begin
  select s.* into bought from public.subscriptions s where s.subscription_id = winner.subscription_id and seats is not null;
  select sum(steps.added * amount - ceil(steps.added * amount * least(1, greatest(0, extract(epoch from ends_at - steps.event_at)
    / nullif(extract(epoch from ends_at - starts_at), 0))))) into unearned
  from (
    select h.event_at, (h.quantity - lag(h.quantity) over (order by h.event_at, h.event_tiebreak))::numeric as added
    from dodo_internal.state_of(bought) newest
    cross join lateral (
      select * from dodo_internal.subscription_states o where o.subscription_id = newest.subscription_id and o.starts_at = newest.starts_at
      union all select newest.*) h
    where h.status = 'active'
  ) steps where steps.added > 0 and steps.event_at > starts_at and ends_at is not null;
  return least(greatest(coalesce(seats, 1) * amount - coalesce(unearned, 0), 0), 9223372036854775807);
end $$;

-- The most of a meter that a grant other than `winner` gives, over the same period.
create function dodo_internal.from_other_grants(totals dodo_internal.meters, winner public.active_grants) returns bigint
language plpgsql stable set search_path = '' as $$
begin
  return (
    select least(9223372036854775807, coalesce(max(case when o.trial_amount is not null and dodo_internal.is_unpaid_trial(g) then o.trial_amount
      else o.amount::numeric * coalesce(case when o.is_per_seat then dodo_internal.seats_in(g.*) end, 1) end), 0))
    from public.active_grants g join public.allowances o on o.tier = g.tier and o.meter = totals.meter and o.period = totals.period
    where g.user_id = totals.user_id and (g.subscription_id = winner.subscription_id) is not true);
end $$;

-- The window that counts now. After restarts, `carried_from` has the start of each window that was
-- cut short, newest first, and `carried_shares` the share of it that was still to run.
-- An upgrade on 16 June, in a period from 1 June, gives 1 June and 0.5.
create or replace function dodo_internal.current_window(period text, winner public.active_grants,
  out starts_at timestamptz, out resets_at timestamptz, out carried_from timestamptz[], out carried_shares numeric[])
language plpgsql stable set search_path = '' as $$
declare
  paid tstzrange[] := winner.paid_periods;
  place integer := 1;
  began_at timestamptz := case when winner.subscription_id is not null and winner.created_at <= now() then winner.created_at end;
  -- A failed charge buys no new window, but a day's allowance goes on through the grace.
  is_frozen boolean := winner.needs_payment and period <> 'day';
  span tstzrange;
  starts timestamptz[];
  cut_at timestamptz;
  kind text;
begin
  if winner.source = 'pass' then
    -- Each pass is a paid period of its own. The winner may be one that has not begun.
    select dodo_internal.paid_window(period, tstzrange(t.ends_at - least(t.seconds, 1e11) * interval '1 second', t.ends_at), now()) into span
    from public.active_grants g join dodo_internal.bought_terms t on (t.payment_id, t.product_id) = (g.payment_id, g.product_id)
    where g.user_id = winner.user_id and g.tier = winner.tier and g.source = 'pass' order by t.ends_at limit 1;
    starts_at := least(lower(span), now());
    resets_at := upper(span);
    return;
  elsif paid is null or (period in ('day', winner.payment_frequency_interval)
    or period = 'month' and winner.payment_frequency_interval = 'year') is not true
  then
    -- It does not fit the billing cycle, as weeks do not fit a month, or nothing is billed.
    span := dodo_internal.clock_window(period,
      case when winner.subscription_id is not null then date_trunc('second', coalesce(winner.trial_ends_at, winner.created_at)) end, now());
    starts_at := greatest(lower(span), date_trunc('second', began_at));
    resets_at := upper(span);
    return;
  end if;

  while lower(paid[place]) > now() and place < cardinality(paid) loop
    place := place + 1;
  end loop;
  span := dodo_internal.paid_window(period, paid[place],
    least(now(), case when is_frozen then upper(paid[place]) - interval '1 microsecond' end));
  starts := array[greatest(lower(span), began_at)];
  resets_at := case
    when lower(paid[place - 1]) <= upper(paid[place]) then least(upper(span), lower(paid[place - 1]))
    when is_frozen and upper(span) >= upper(paid[place]) then null
    else upper(span) end;

  -- A period's first window takes over from the window that was running when it began.
  while lower(span) = lower(paid[place]) and place < cardinality(paid) loop
    cut_at := lower(paid[place]);
    kind := winner.paid_period_kinds[place];
    place := place + 1;
    span := dodo_internal.paid_window(period, paid[place], cut_at);
    -- A late renewal: that window was this one's allowance already.
    if kind = 'renewal' and cut_at > upper(paid[place]) and cut_at - lower(span) < dodo_internal.half_window(period) then
      starts[cardinality(starts)] := lower(span);
    end if;
    exit when kind <> 'restart' or lower(paid[place]) < winner.trial_ends_at and coalesce(winner.trial_amount, 0) = 0;
    starts := starts || lower(span);
    carried_shares := carried_shares
      || trunc(extract(epoch from upper(span) - cut_at) / extract(epoch from upper(span) - lower(span)), 12);
  end loop;
  starts_at := starts[1];
  carried_from := nullif(starts[2:], '{}');
end $$;

-- A trial that began while its tier was paid for only makes up for those days, as when a user comes
-- back after a cancel. This gives the subscription that was paid for, or else null.
create function dodo_internal.made_up_for(trial public.active_grants) returns public.active_grants
language plpgsql stable set search_path = '' as $$
declare
  earlier public.active_grants := trial;
begin
  select a.created_at, a.trial_ends_at, a.paid_periods, a.paid_period_kinds, a.payment_frequency_interval, a.trial_amount, true
  into earlier.created_at, earlier.trial_ends_at, earlier.paid_periods, earlier.paid_period_kinds, earlier.payment_frequency_interval,
       earlier.trial_amount, earlier.needs_payment
  from public.subscription_access a
  where a.user_id = trial.user_id and a.tier = trial.tier and a.created_at < trial.created_at and a.access_ends_at > trial.created_at
  order by a.access_ends_at desc limit 1;
  return case when found then earlier end;
end $$;

-- Whether no paid period has followed its trial yet, as while the first charge is late or failing. Dodo's dates differ
-- by seconds, so a period that starts just before the trial's end is paid, unless it is the very first.
create function dodo_internal.is_unpaid_trial(given public.active_grants) returns boolean
language sql stable set search_path = ''
return coalesce(lower(given.paid_periods[1]) < greatest(given.trial_ends_at - interval '1 hour', least(given.trial_ends_at, given.created_at + interval '1 minute'))
  and given.trial_ends_at is not null, given.trial_ends_at > now(), false);

-- Brings a meter up to date with the winning grant and the clock. A null `allowance` is unlimited,
-- and a null `period` means that their tier has none.
create or replace function dodo_internal.recount(inout totals dodo_internal.meters)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  winner public.active_grants;
  earlier public.active_grants;
  is_per_seat boolean;
  trial_amount bigint;
  counted record;
  starts timestamptz[];
begin
  select * into winner from dodo_internal.winning_grants g where g.user_id = totals.user_id;
  if winner.trial_ends_at > now() or dodo_internal.is_unpaid_trial(winner) then
    earlier := dodo_internal.made_up_for(winner);
  end if;
  select case when a.meter is null then 0 else a.amount end, a.trial_amount, a.period, a.is_per_seat
  into totals.allowance, trial_amount, totals.period, is_per_seat
  from (select coalesce(winner.tier, (select free_tier from public.billing_settings where id))) own (tier)
  left join public.allowances a on a.tier = own.tier and a.meter = totals.meter;

  if totals.period <> 'once' then
    if winner.trial_ends_at > now() and earlier.tier is not null then
      -- It stays in the last window that was paid for.
      counted := dodo_internal.current_window(totals.period, earlier);
      counted.resets_at := least(counted.resets_at, winner.trial_ends_at);
    else
      counted := dodo_internal.current_window(totals.period, winner);
    end if;
    totals.resets_at := counted.resets_at;
    if (counted.starts_at, counted.carried_from, counted.carried_shares)
      is distinct from (totals.counted_from, totals.carried_from, totals.carried_shares)
    then
      select counted.starts_at, counted.carried_from, counted.carried_shares, 0
      into totals.counted_from, totals.carried_from, totals.carried_shares, totals.used;
      starts := counted.starts_at || counted.carried_from;
      for place in reverse cardinality(starts)..1 loop
        select ceil(totals.used * coalesce(totals.carried_shares[place], 0)) + coalesce(sum(e.from_allowance), 0) into totals.used
        from public.ledger_entries e
        where e.user_id = totals.user_id and e.meter = totals.meter and e.from_allowance > 0
          and e.created_at >= starts[place] and coalesce(e.counted_at, e.created_at) >= starts[place]
          and coalesce(e.counted_at, e.created_at) < coalesce(starts[place - 1], 'infinity');
      end loop;
    end if;
  else
    totals.counted_from := null;
    totals.resets_at := null;
  end if;
  if trial_amount is not null and dodo_internal.is_unpaid_trial(case when earlier.tier is null then winner else earlier end) then
    -- Seats do not multiply it, since they cost nothing yet. It takes away nothing that the user has from another grant.
    select greatest(trial_amount, max(least(coalesce(o.amount, 9223372036854775807), totals.allowance))) into totals.allowance
    from public.active_grants g join public.allowances o on o.tier = g.tier and o.meter = totals.meter
    where g.user_id = totals.user_id and not dodo_internal.is_unpaid_trial(g);
  elsif is_per_seat and totals.allowance is not null then
    totals.allowance := dodo_internal.for_all_seats(totals.allowance, winner, totals.counted_from, coalesce(totals.resets_at, upper(winner.paid_periods[1])));
  end if;
  if (is_per_seat or starts_with(totals.user_id, 'team:')) and totals.allowance is not null then
    -- One seat on a higher tier, which a stranger can buy for a team, takes nothing away from many on a lower one.
    totals.allowance := greatest(totals.allowance, dodo_internal.from_other_grants(totals, winner));
  end if;
  -- The limit is for the rare case that the end of another grant's trial makes that one win.
  totals.known_during := tstzrange(now(), greatest(now(), least(totals.resets_at, winner.ends_at, now() + interval '10 seconds')));
end $$;

-- Stores an entry unless its key is in use. A spend that was given back whole has freed its key.
create or replace function dodo_internal.enter(entry public.ledger_entries) returns boolean
language plpgsql set search_path = '' as $$
begin
  insert into public.ledger_entries as e values (entry.*)
  on conflict (user_id, key, kind) do update
  set meter = entry.meter, amount = entry.amount, created_at = entry.created_at, from_allowance = entry.from_allowance,
      period = entry.period, from_credited = entry.from_credited, from_packs = entry.from_packs, given_back = null,
      counted_at = entry.counted_at
  where e.kind = 'spend' and e.given_back = e.amount;
  return found;
end $$;

-- Whether this very call was made before, and still holds. With another meter or amount, its key is a 409.
create or replace function dodo_internal.is_repeat(asked public.ledger_entries) returns boolean
language plpgsql set search_path = '' as $$
declare
  earlier public.ledger_entries;
begin
  select * into earlier from public.ledger_entries
  where user_id = asked.user_id and key = asked.key and kind = asked.kind and (kind = 'credit' or given_back is distinct from amount);
  if (earlier.meter, earlier.amount) <> (asked.meter, asked.amount) then
    raise exception 'the key % was used for % of %', quote_literal(asked.key), earlier.amount, earlier.meter using errcode = 'PT409';
  end if;
  return found;
end $$;

create function public.billing_take_back(user_id text, key text) returns jsonb
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_column
declare
  credit public.ledger_entries;
  totals dodo_internal.meters;
  taken bigint;
begin
  call dodo_internal.check_arguments(user_id, 1, key);
  select * into credit from public.ledger_entries where user_id = $1 and key = $2 and kind = 'credit';
  if not found then
    return jsonb_build_object('ok', false, 'taken_back', 0, 'meter', null, 'remaining', null);
  end if;
  totals := dodo_internal.open_meter(credit.user_id, credit.meter, credit.amount, credit.key);
  select least(e.amount - coalesce(e.given_back, 0), greatest(0, p.given - p.spent - coalesce((
    select sum(later.amount - coalesce(later.given_back, 0)) from public.ledger_entries later
    where later.user_id = $1 and later.meter = e.meter and later.kind = 'credit' and (later.created_at, later.key) > (e.created_at, e.key)), 0)))
  into taken from public.ledger_entries e join dodo_internal.credit_pots p on (p.user_id, p.meter) = (e.user_id, e.meter)
  where e.user_id = $1 and e.key = $2 and e.kind = 'credit';
  update public.ledger_entries set given_back = coalesce(given_back, 0) + taken where user_id = $1 and key = $2 and kind = 'credit';
  update dodo_internal.credit_pots set given = given - taken where user_id = $1 and meter = credit.meter;
  return jsonb_build_object('ok', true, 'taken_back', taken, 'meter', credit.meter, 'remaining', (dodo_internal.balance(totals)).remaining);
end $$;

revoke all on function public.billing_take_back from public, anon, authenticated;

grant execute on function public.billing_take_back to service_role;

create or replace procedure dodo_internal.update_packs_of(payment text)
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into public.pack_grants (id, payment_id, product_id, meter, amount, granted_at, expires_at)
  select md5(jsonb_build_array(payment, k.product_id, k.meter)::text)::uuid, payment, k.product_id, k.meter,
         least(k.amount * bought.quantity, 9223372036854775807), paid.at, (paid.at at time zone 'UTC' + k.valid_for) at time zone 'UTC'
  from public.payments p
  cross join coalesce(p.created_at, p.event_at) paid (at)
  cross join dodo_internal.cart_lines(p.product_cart) bought
  join public.packs k on k.product_id = bought.product_id and paid.at >= coalesce(k.since, '-infinity')
  where p.payment_id = payment and p.status = 'succeeded'
    and not exists (select from public.pack_grants g where g.payment_id = payment and g.product_id = k.product_id)
  on conflict (id) do nothing;

  update public.pack_grants g
  set user_id = case when not p.is_erased then p.user_id end, taken_back = case
    when h.status is distinct from 'succeeded' or h.undone_by is not null then g.amount
    -- A refund does not name its items, so each pack in the cart loses the same share.
    when h.total_amount > 0 then round(g.amount::numeric * h.refunded_amount / h.total_amount)
    else 0 end
  from public.payments p join public.payment_history h using (payment_id)
  where g.payment_id = payment and p.payment_id = payment;
end $$;

create or replace function dodo_internal.payment_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if tg_op = 'DELETE' or old.payment_id <> new.payment_id then
    call dodo_internal.update_packs_of(old.payment_id);
    call dodo_internal.update_terms_of(array[old.payment_id]);
  end if;
  if tg_op <> 'DELETE' then
    call dodo_internal.update_packs_of(new.payment_id);
    call dodo_internal.update_terms_of(array[new.payment_id]);
  end if;
  return null;
end $$;

create function dodo_internal.cart_lines(cart jsonb) returns table (product_id text, quantity numeric)
language plpgsql immutable rows 1 set search_path = '' as $$
begin
  return query
  select line ->> 'product_id', sum(coalesce(substring(line ->> 'quantity' from '^(\d{1,10})(?:\.0*)?$')::bigint, 1))
  from jsonb_path_query(cart, '$[*] ? (exists (@.product_id))') line group by 1;
end $$;

-- A pass ends at the latest of these: for it and each pass before it, when that was bought plus all lengths from there on.
create procedure dodo_internal.line_up_passes(user_ids text[])
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  update dodo_internal.bought_terms t set ends_at = lined.ends_at from (
    -- No later than the year 9999.
    select payment_id, product_id, to_timestamp(least(total + max(bought_at - total + seconds) over earlier, 253402214400)) as ends_at
    from (
      select t.payment_id, t.product_id, t.seconds, p.user_id, l.tier, paid.at as bought_at,
        sum(t.seconds) over (partition by p.user_id, l.tier order by paid.at, t.payment_id, t.product_id) as total
      from public.payments p cross join extract(epoch from coalesce(p.created_at, p.event_at)) paid (at)
      join dodo_internal.bought_terms t on t.payment_id = p.payment_id and t.seconds is not null
      join public.plans l on l.product_id = t.product_id
      where p.user_id = any (user_ids) and p.product_cart is not null
        and (select h.status = 'succeeded' and h.undone_by is null from public.payment_history h where h.payment_id = t.payment_id)
        and not exists (select from public.products r where r.product_id = t.product_id and r.is_recurring)
    ) passes window earlier as (partition by user_id, tier order by total)
  ) lined
  where (t.payment_id, t.product_id) = (lined.payment_id, lined.product_id) and t.ends_at is distinct from lined.ends_at;
end $$;

create procedure dodo_internal.update_terms_of(payment_ids text[])
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  holders text[];
begin
  insert into dodo_internal.bought_terms (payment_id, product_id, seconds)
  select p.payment_id, l.product_id, case
    -- By the calendar, unless that would run past its end.
    when extract(epoch from l.valid_for) * bought.quantity < 1e11 and isfinite(paid.at)
      then extract(epoch from paid.at + l.valid_for * bought.quantity - paid.at)
    else extract(epoch from l.valid_for) * bought.quantity end
  from public.payments p
  cross join timezone('UTC', coalesce(p.created_at, p.event_at)) paid (at)
  cross join dodo_internal.cart_lines(p.product_cart) bought
  join public.plans l on l.product_id = bought.product_id
  where p.payment_id = any (payment_ids) and p.status = 'succeeded'
  on conflict do nothing;
  holders := array(
    select distinct p.user_id from dodo_internal.bought_terms t join public.payments p using (payment_id)
    where t.payment_id = any (payment_ids) and t.seconds is not null);
  if holders <> '{}' then
    call dodo_internal.line_up_passes(holders);
  end if;
end $$;

-- The passes that its last owner keeps move up.
create function dodo_internal.cart_left() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.line_up_passes(array[old.user_id]);
  return null;
end $$;

create trigger dodo_follow_passes after update on public.payments for each row
  when (old.product_cart is not null and old.user_id is distinct from new.user_id and old.user_id is not null) execute function dodo_internal.cart_left();

create trigger dodo_follow_deleted after delete on public.payments for each row
  when (old.product_cart is not null) execute function dodo_internal.cart_left();

create function dodo_internal.plan_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  payment_ids text[] := array(select payment_id from public.payments
    where product_cart @> jsonb_build_array(jsonb_build_object('product_id', coalesce(new.product_id, old.product_id))));
begin
  call dodo_internal.update_terms_of(payment_ids);
  return null;
end $$;

create trigger dodo_grant_for_the_past after insert or update of product_id, tier or delete on public.plans for each row
  execute function dodo_internal.plan_changed();

-- Whether to tell the app of something that we learn now. A webhook about a purchase is always news,
-- and an import only within three days. Money has that limit however we learn of it, and must also
-- have moved after this schema went in, so that no commission is paid twice.
create function dodo_internal.is_news(happened_at timestamptz, is_import boolean, is_money boolean, learned_at timestamptz default now())
returns boolean language plpgsql stable set search_path = '' as $$
begin
  if not (is_import or is_money) then
    return true;
  end if;
  return coalesce(happened_at > learned_at - interval '72 hours', not is_money)
    and not (is_money and exists (select from dodo_internal.announcing where happened_at < since and (is_import or not was_database_new)));
end $$;

create or replace function dodo_internal.note_subscriptions() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  quiet_ids text[];
begin
  -- An upsert runs this for its inserts and for its updates, and usually has only one kind.
  if not exists (select from new_rows) then
    return null;
  end if;
  with seen as (
    select s.user_id, case when not s.is_erased then s.subscription_id end as subscription_id,
      -- A first purchase that is declined is no failure of a payment that was owed.
      case when s.status = 'active' then false when s.status = any (dodo_internal.statuses('hold')) and s.hold_cause <> 'purchase' then true end as is_failing,
      case when s.status = any (dodo_internal.statuses('open')) then s.cancel_at_next_billing_date is true
           when s.status = 'cancelled' and s.cancel_at_next_billing_date and s.next_billing_date > now() then true end as is_cancelling,
      -- If a later import changes anything, `dodo_note_changed` says so.
      case when s.status = 'pending' then null
           when s.event_tiebreak <> '' or s.event_at = 'epoch' then true
           when tg_op = 'INSERT' then dodo_internal.is_news(greatest(s.created_at, s.on_hold_since, s.paused_at, s.cancelled_at), true, false) end as is_news
    from new_rows s
  ), noted as (
    insert into dodo_internal.reviews (user_id, subscription_id, is_failing, is_cancelling, is_news) select * from seen where user_id is not null
  ), taken_as_told as (
    insert into dodo_internal.announced
    select subscription_id, type, true from seen, lateral (values (is_failing, 'payment.needed'), (is_cancelling, 'cancel.scheduled')) told (holds, type)
    where holds and not is_news and subscription_id is not null on conflict do nothing
  )
  select array_agg(subscription_id) into quiet_ids from seen where not is_news;
  if quiet_ids is not null then
    insert into dodo_internal.announced select subscription_id, 'trial.ending', true from dodo_internal.ending_trials
    where subscription_id = any (quiet_ids) on conflict do nothing;
  end if;
  return null;
end $$;

-- An import can only guess when a hold began. Its webhook may show that the hold is news after all.
create function dodo_internal.note_later_hold() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  delete from dodo_internal.announced
  where subscription_id = new.subscription_id and type = 'payment.needed' and was_skipped and dodo_internal.is_news(new.on_hold_since, true, false);
  return null;
end $$;

create trigger dodo_note_later_hold after update on public.subscriptions for each row
  when (new.on_hold_since > old.on_hold_since) execute function dodo_internal.note_later_hold();

create trigger dodo_note_changed after update on public.subscriptions for each row
  when (old.user_id is distinct from new.user_id or new.event_tiebreak = ''
    and (old.status, old.product_id, old.next_billing_date, old.cancel_at_next_billing_date, old.is_erased)
      is distinct from (new.status, new.product_id, new.next_billing_date, new.cancel_at_next_billing_date, new.is_erased))
  execute function dodo_internal.note_owners();

create trigger dodo_note_changed after update on public.payments for each row
  when ((old.user_id, old.status) is distinct from (new.user_id, new.status)) execute function dodo_internal.note_owners();

create trigger dodo_note_deleted after delete on public.payments for each row execute function dodo_internal.note_owners();

-- Only a payment with a cart can give a tier by itself.
create function dodo_internal.note_payment() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id, is_news) values (new.user_id, case when tg_op = 'INSERT' and new.product_cart is not null then
    dodo_internal.is_news(new.created_at, new.event_tiebreak = '' and new.event_at > 'epoch', false) end);
  return null;
end $$;

create or replace trigger dodo_note after insert or update on public.payments for each row
  when (new.user_id is not null) execute function dodo_internal.note_payment();

create or replace function dodo_internal.note_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into dodo_internal.reviews (user_id, is_news)
  select user_id, case when tg_op <> 'UPDATE' or new.event_tiebreak <> '' then true end
  from public.payments where payment_id in (old.payment_id, new.payment_id) and user_id is not null;
  return null;
end $$;

-- Runs for a write that shows money as moved.
create or replace function dodo_internal.note_money() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  is_import boolean := new.event_tiebreak = '';
  -- An import is dated to when it was read, so it goes by `created_at`.
  happened_at timestamptz := case when is_import then new.created_at else new.event_at end;
  had_moved boolean;
  own_id text := new.payment_id;
begin
  if tg_table_name = 'disputes' then
    had_moved := old.dispute_status = any (dodo_internal.statuses('charged back'));
    own_id := new.dispute_id;
    -- A dispute is lost weeks after it was opened. If we knew it as open, that is now.
    happened_at := case when not had_moved and new.event_at > old.event_at then new.event_at else happened_at end;
  else
    had_moved := old.status = 'succeeded';
  end if;
  if tg_table_name = 'refunds' then
    own_id := new.refund_id;
  end if;
  -- After the write, that it has just moved. Before it, that only an import had said so.
  if coalesce(had_moved, false) = (tg_when = 'BEFORE') and dodo_internal.is_news(happened_at, is_import, true) then
    insert into dodo_internal.money_moves values (tg_table_name, own_id, new.payment_id, happened_at) on conflict do nothing;
    if found and tg_when = 'BEFORE' then
      insert into dodo_internal.reviews (user_id) select p.user_id from public.payments p where p.payment_id = new.payment_id and p.user_id is not null;
    end if;
  end if;
  return new;
end $$;

-- The webhook says when the money moved, which an import that came first could not. It is usually
-- outdated by then, so these run before the triggers that drop it.
create trigger dodo_late_webhook before update on public.payments for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.status = 'succeeded') execute function dodo_internal.note_money();

create trigger dodo_late_webhook before update on public.refunds for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.status = 'succeeded') execute function dodo_internal.note_money();

create trigger dodo_late_webhook before update on public.disputes for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.dispute_status = any (dodo_internal.statuses('charged back')))
  execute function dodo_internal.note_money();

-- What a notice shows as `before` and `after`.
create type dodo_internal.account as (tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz);

-- `due_at` is when the clock alone next changes something.
create function dodo_internal.accounts_now(user_ids text[]) returns table (
  user_id text, tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz,
  current_period_ends_at timestamptz, has_had_something boolean, due_at timestamptz)
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select a.user_id, a.tier, a.active, (a.subscription ->> 'needs_payment' = 'true') is true, (a.subscription ->> 'will_renew' = 'true') is true,
    a.access_ends_at, (a.subscription ->> 'next_billing_date')::timestamptz,
    a.active or exists (select from public.subscriptions s where s.user_id = a.user_id and s.status not in ('pending', 'failed'))
      or exists (select from public.payments p where p.user_id = a.user_id and p.status = 'succeeded')
      or exists (select from public.manual_grants g where g.user_id = a.user_id),
    nullif(granted.due_at, 'infinity')
  from public.billing_access_details($1) a
  cross join lateral (
    select least(min(g.ends_at), min(g.trial_ends_at - interval '72 hours') filter (where g.trial_ends_at - interval '72 hours' > now())) as due_at
    from public.active_grants g where g.user_id = a.user_id
  ) granted;
end $$;

-- Turns how each write left a subscription into what began or ended.
create function dodo_internal.subscription_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with seen as (
    select r.user_id, r.id, r.subscription_id, told.*, coalesce(
      lag(told.holds) over (partition by r.user_id, r.subscription_id, told.began order by r.id),
      (select true from dodo_internal.announced a where a.subscription_id = r.subscription_id and a.type = told.began), false) as held
    from unnest(noted) r, lateral (
      values (r.is_failing, 'payment.needed', 'payment.recovered'), (r.is_cancelling, 'cancel.scheduled', 'cancel.withdrawn')
    ) told (holds, began, ended)
    where told.holds is not null and r.subscription_id is not null
  ), changed as (
    select s.*, s.id = max(s.id) over (partition by s.subscription_id, s.began) as is_last from seen s
    -- Not one that has changed hands since, and not another app's.
    where case when s.holds <> s.held then s.user_id = (select a.user_id from public.subscription_access a where a.subscription_id = s.subscription_id) end
  ), begun as (
    insert into dodo_internal.announced select subscription_id, began from changed where is_last and holds on conflict do nothing
  ), finished as (
    delete from dodo_internal.announced where ctid = any (array(
      select (select a.ctid from dodo_internal.announced a where a.subscription_id = c.subscription_id and a.type = c.began)
      from changed c where is_last and not holds))
  )
  select user_id, jsonb_build_object('type', case when holds then began else ended end, 'subscription_id', subscription_id)
  from changed order by id, began desc;
end $$;

create function dodo_internal.trial_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with ending as (
    select * from dodo_internal.ending_trials where user_id = any (array(select user_id from unnest(noted)))
  ), told as (
    insert into dodo_internal.announced select subscription_id, 'trial.ending' from ending on conflict do nothing returning subscription_id
  )
  select user_id, jsonb_build_object('type', 'trial.ending', 'subscription_id', subscription_id, 'trial_ends_at', trial_ends_at)
  from ending where subscription_id = any (array(table told));
end $$;

create function dodo_internal.money_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with moved as (
    select asked.user_id, owned.* from (select user_id, coalesce(min(noted_at), now()) from unnest(noted) group by 1) asked (user_id, noted_at)
    cross join lateral (
      select m.*, p.subscription_id, p.total_amount, p.currency, p.tax, p.product_cart from dodo_internal.sales p
      -- `offset 0` keeps each of these a lookup by index, whatever Postgres believes of the tables' sizes.
      cross join lateral (select ctid as place, * from dodo_internal.money_moves where payment_id = p.payment_id and not is_announced offset 0) m
      where p.user_id = asked.user_id
        -- A payment may find its owner only days later.
        and dodo_internal.is_news(m.happened_at, false, true, asked.noted_at)
      offset 0
    ) owned
  ), told as (
    update dodo_internal.money_moves set is_announced = true where ctid = any (array(select place from moved))
  )
  select t.user_id, jsonb_build_object('payment_id', t.payment_id, 'subscription_id', t.subscription_id) || case t.source
    when 'payments' then jsonb_build_object('type', 'payment.succeeded', 'amount', t.total_amount, 'currency', t.currency,
      'tax', t.tax, 'product_ids', coalesce(jsonb_path_query_array(t.product_cart, '$[*].product_id'), '[]'))
    when 'refunds' then (
      select jsonb_build_object('type', 'payment.reversed', 'refund_id', t.id, 'currency', coalesce(r.currency, t.currency),
        'amount', coalesce(r.amount, case when r.is_partial is not true then t.total_amount end))
      from public.refunds r where r.refund_id = t.id)
    else (
      select jsonb_build_object('type', 'payment.reversed', 'dispute_id', t.id, 'amount', coalesce(d.amount, t.total_amount),
        'currency', coalesce(case when d.amount is not null then d.currency end, t.currency))
      from public.disputes d where d.dispute_id = t.id) end
  from moved t order by t.source <> 'payments', t.happened_at, t.id;
end $$;

-- Reviews some users together, all or nothing. The app's triggers run inside this, and expect the usual search path.
create function dodo_internal.review(user_ids text[], is_sending boolean) returns setof public.billing_changes
language plpgsql set search_path from current as $$
declare
  noted dodo_internal.reviews[];
  items jsonb[];
  urgent_ids text[];
begin
  -- First, so that a write which the accounts below miss still has its row afterwards.
  with taken as (delete from dodo_internal.reviews r where user_id = any (user_ids) returning r)
  select array_agg(r) into noted from taken;

  with asked as (
    select user_id, bool_or(not is_low_priority and due_at <= now()) as is_urgent,
      bool_or(is_news) filter (where noted_at is not null or due_at <= now()) is false as is_quiet
    from unnest(noted) group by 1
  ), news as (
    select who as user_id, array_agg(item order by part, ordinality) as told from (
      select 1, * from dodo_internal.subscription_news(noted) with ordinality
      union all select 2, * from dodo_internal.trial_news(noted) with ordinality
      union all select 3, * from dodo_internal.money_news(noted) with ordinality
    ) listed (part) where item is not null group by 1
  ), fresh as (
    -- Postgres never runs a full join as a nested loop, which would compare each user with every other.
    select n.*, asked.is_urgent, asked.is_quiet, news.told, stored.tier is not null as has_account,
      n.current_period_ends_at is distinct from stored.current_period_ends_at as has_new_period,
      row(n.tier, n.active, n.needs_payment, n.will_renew, n.access_ends_at)::dodo_internal.account as after,
      row(coalesce(stored.tier, (select free_tier from public.billing_settings where id)), stored.active is true, stored.needs_payment is true,
        stored.will_renew is true, stored.access_ends_at)::dodo_internal.account as before
    from dodo_internal.accounts_now(user_ids) n full join asked using (user_id) full join news using (user_id)
    left join lateral (select * from public.billing_accounts a where a.user_id = n.user_id limit 1) stored on true
  ), written as (
    insert into public.billing_accounts (user_id, tier, active, needs_payment, will_renew, access_ends_at, current_period_ends_at)
    select user_id, (after).*, current_period_ends_at from fresh
    where case when has_account then before is distinct from after or has_new_period else has_had_something end
    on conflict (user_id) do update set (tier, active, needs_payment, will_renew, access_ends_at, current_period_ends_at, updated_at)
      = (excluded.tier, excluded.active, excluded.needs_payment, excluded.will_renew, excluded.access_ends_at, excluded.current_period_ends_at, now())
  ), booked as (
    insert into dodo_internal.reviews (user_id, due_at, noted_at) select user_id, due_at, null from fresh where due_at is not null
  )
  select array_agg(item || jsonb_build_object('user_id', user_id, 'before', before, 'after', after, 'is_urgent', is_urgent) order by place),
    array_agg(user_id) filter (where is_urgent and is_sending) into items, urgent_ids
  from fresh, unnest(case when (before).tier <> (after).tier and is_quiet is not true then array['{"type": "tier.changed"}'::jsonb] end || told)
    with ordinality listed (item, place);

  -- The new notices wait behind these.
  update public.billing_changes set is_low_priority = false
  where user_id = any (urgent_ids) and next_attempt_at is not null and is_low_priority and attempts = 0;
  -- In a statement of its own, so that the app's triggers on the accounts have run.
  return query
  insert into public.billing_changes (user_id, type, data, next_attempt_at, is_low_priority)
  select item ->> 'user_id', item ->> 'type', item - '{type, is_urgent}'::text[], case when is_sending then now() end, item -> 'is_urgent' <> 'true'
  from unnest(items) item returning *;
end $$;

-- Asks for a review of those of the next accounts that are out of date, or that the clock will change.
create or replace procedure dodo_internal.continue_full_review()
language plpgsql set search_path = '' as $$
declare
  newest dodo_internal.full_reviews;
  user_ids text[];
begin
  select * into newest from dodo_internal.full_reviews order by id desc limit 1;
  if not found then
    return;
  end if;
  -- Any other row means an edit that came during this review, so it starts again.
  delete from dodo_internal.full_reviews where id < newest.id;
  if found then
    newest.reached_user_id := '';
  end if;
  user_ids := array(select user_id from public.billing_accounts where user_id > newest.reached_user_id order by user_id limit 500);
  insert into dodo_internal.reviews (user_id, is_low_priority, is_news)
  select n.user_id, true, null from dodo_internal.accounts_now(user_ids) n join public.billing_accounts a using (user_id)
  where n.due_at is not null or (n.tier, n.active, n.needs_payment, n.will_renew, n.access_ends_at, n.current_period_ends_at)
    is distinct from (a.tier, a.active, a.needs_payment, a.will_renew, a.access_ends_at, a.current_period_ends_at);
  if cardinality(user_ids) < 500 then
    delete from dodo_internal.full_reviews where id = newest.id;
  else
    update dodo_internal.full_reviews set reached_user_id = user_ids[500] where id = newest.id;
  end if;
end $$;

-- Null if no review is asked for.
create function dodo_internal.next_review_at() returns timestamptz
language plpgsql stable set search_path = '' as $$
begin
  return least(
    (select due_at from dodo_internal.reviews where not is_low_priority order by due_at limit 1),
    (select due_at from dodo_internal.reviews where is_low_priority order by due_at limit 1),
    (select now() from dodo_internal.full_reviews order by id limit 1));
end $$;

-- One step. It returns the changes, the users whose review failed, and the seconds until there is more to do.
-- `is_sending` says whether the service has somewhere to send notices.
create or replace function public.billing_review(is_sending boolean) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' set lock_timeout = '250ms' as $$
declare
  most constant integer := 500;
  ends_at constant timestamptz := clock_timestamp() + interval '500 milliseconds';
  due text[];
  -- A small group first, since a trigger of the app's may be slow.
  size integer := 20;
  alone text[];
  members text[];
  began_at timestamptz;
  changes json[] := '{}';
  failed text[] := '{}';
begin
  -- One step at a time keeps each user's changes in order.
  if not pg_try_advisory_xact_lock(hashtextextended('dodo_internal.reviews', 0)) then
    return json_build_object('changes', changes, 'failed', failed, 'wait', 0.3);
  elsif not exists (select from public.billing_settings where id) then
    return json_build_object('changes', changes, 'failed', failed, 'wait', 3600);
  end if;
  -- Or the app's deferred constraint would fail the step for everyone.
  set constraints all immediate;
  due := array(select user_id from dodo_internal.reviews where not is_low_priority and due_at <= now() order by due_at limit most);
  -- In steps of their own, so that a retry that hangs keeps no fresh change from being committed.
  if due = '{}' then
    due := array(select user_id from dodo_internal.reviews where is_low_priority and due_at <= now() order by due_at limit most);
    if cardinality(due) < most then
      call dodo_internal.continue_full_review();
    end if;
  end if;
  alone := array(select user_id from dodo_internal.reviews where user_id = any (due) and goes_alone group by user_id order by min(due_at));
  due := array(select id from unnest(due) with ordinality listed (id, place) where id <> all (alone) group by id order by min(place));

  -- Each attempt takes a subtransaction, and Postgres slows down past 64.
  for attempt in 1..60 loop
    if due <> '{}' then
      select due[:size], due[size + 1:] into members, due;
    else
      select alone[:1], alone[2:] into members, alone;
    end if;
    exit when members = '{}' or attempt > 1 and clock_timestamp() > ends_at;
    began_at := clock_timestamp();
    begin
      changes := changes || array(
        select json_build_object('id', id, 'user_id', user_id, 'type', type, 'tier', data #> '{after,tier}') from dodo_internal.review(members, is_sending));
      -- As many as fit in the time that is left, at that pace.
      size := least(most, 1 + cardinality(members) * greatest(date_part('epoch', ends_at - clock_timestamp()), 0)
        / greatest(date_part('epoch', clock_timestamp() - began_at), 0.001));
    exception when others or query_canceled or assert_failure then
      if cardinality(members) > 1 then
        update dodo_internal.reviews set goes_alone = true where user_id = any (members);
        alone := alone || members;
        continue;
      end if;
      -- The wait grows from 5 seconds to an hour, with how long it has been failing and how long it took.
      update dodo_internal.reviews
      set error_message = left(sqlerrm, 500), is_low_priority = true, goes_alone = true, failing_since = coalesce(failing_since, now()),
          due_at = clock_timestamp() + least(interval '1 hour',
            interval '5 seconds' + (now() - coalesce(failing_since, now())) / 10 + (clock_timestamp() - began_at) * 20)
      where user_id = members[1];
      failed := failed || members;
    end;
  end loop;

  return json_build_object('changes', changes, 'failed', failed, 'wait', date_part('epoch', least(dodo_internal.next_review_at(), now() + interval '1 hour') - now()));
end $$;

create view dodo_internal.sendable_notices as
select id, next_attempt_at, is_low_priority from public.billing_changes c
where next_attempt_at is not null and id = (
  select id from public.billing_changes oldest where oldest.user_id = c.user_id and oldest.next_attempt_at is not null order by oldest.id limit 1);

-- Records how the last attempts went, then leases up to `how_many` more. `outcomes` has an `id` for
-- each, an `error` unless it was taken, and the seconds of a `retry_after` if the app named any. It also
-- returns the seconds until the next is due.
create or replace function public.billing_claim_notices(outcomes jsonb, how_many integer) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' as $$
declare
  sent_to text[];
  outcome record;
  retried public.billing_changes;
  is_low boolean;
  notices json[] := '{}';
begin
  -- One caller at a time, so that no notice is leased twice.
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal.notices', 0));
  with sent as (
    update public.billing_changes set sent_at = now(), next_attempt_at = null, error_message = null
    where id = any (array(select id from jsonb_to_recordset(outcomes) o (id bigint, error text) where error is null)) returning user_id
  )
  select array_agg(user_id) into sent_to from sent;
  -- Those that were put off behind one, which the operator then sent early.
  update public.billing_changes set next_attempt_at = now() where user_id = any (sent_to) and next_attempt_at > now() and attempts = 0;

  for outcome in select * from jsonb_to_recordset(outcomes) o (id bigint, error text, retry_after float8) where error is not null loop
    update public.billing_changes
    set error_message = outcome.error, is_low_priority = true, next_attempt_at = case when retry_until > now() then
      -- Up to a fifth more at random, so that notices which failed together do not come back together.
      now() + (1 + random() / 5) * greatest(
        least(interval '5 seconds' * 2 ^ least(attempts - 1, 16), interval '6 hours'), least(coalesce(outcome.retry_after, 0), 86400) * interval '1 second') end
    where id = outcome.id and next_attempt_at is not null returning * into retried;
    -- Those behind it need not be looked at until then.
    update public.billing_changes set next_attempt_at = retried.next_attempt_at where id = any (array(
      select id from public.billing_changes
      where user_id = retried.user_id and id > retried.id and next_attempt_at < retried.next_attempt_at for update skip locked));
  end loop;

  foreach is_low in array array[false, true] loop
    with leased as (
      -- The lease outlasts the service's wait for a reply.
      update public.billing_changes set attempts = attempts + 1, next_attempt_at = now() + interval '30 seconds'
      where id = any (array(
        select id from dodo_internal.sendable_notices where is_low_priority = is_low and next_attempt_at <= now()
        -- Some of the service's places stay free for fresh notices, however many retries hang.
        order by next_attempt_at limit greatest(how_many - cardinality(notices) - case when is_low then 16 else 0 end, 0) for update skip locked))
      returning id, type, data, created_at
    )
    select notices || array_agg(to_json(leased.*)) into notices from leased;
  end loop;

  return json_build_object('notices', notices, 'wait', date_part('epoch', least(now() + interval '1 hour', (
    select min((select min(next_attempt_at) from public.billing_changes where is_low_priority = low and next_attempt_at > now()))
    from unnest(array[false, true]) low)) - now()));
end $$;

-- Forgets the errand that is done, unless it was asked for again, and leases the next. Both are `{kind, id}`.
create function public.billing_claim_errand(done jsonb) returns json
language sql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
  delete from dodo_internal.errands where kind = done ->> 'kind' and id = done ->> 'id' and due_at > now();
  update dodo_internal.errands set due_at = now() + interval '1 minute'
  where ctid = (select ctid from dodo_internal.errands where due_at <= now() order by due_at limit 1 for update skip locked)
  returning json_build_object('kind', kind, 'id', id);
$$;

revoke all on function public.billing_claim_errand from public, anon, authenticated;

grant execute on function public.billing_claim_errand to service_role;

-- A user has just bought a tier for life, on their own customer.
create function dodo_internal.note_lifetime() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if (old.status, old.product_cart) is distinct from (new.status, new.product_cart)
    and (select b.lifetime_ends_subscription from public.billing_settings b where b.id)
  then
    insert into dodo_internal.errands select 'lifetime', u.supabase_user_id from public.users u
    where (u.supabase_user_id, u.dodo_customer_id) = (new.user_id, new.customer_id)
      and dodo_internal.is_news(new.created_at, new.event_tiebreak = '', false)
      and exists (select from public.active_grants g where g.user_id = new.user_id and g.payment_id = new.payment_id and g.source = 'lifetime')
    on conflict on constraint errands_pkey do update set due_at = now();
  end if;
  return null;
end $$;

create trigger dodo_note_lifetime after insert or update on public.payments for each row
  when (new.status = 'succeeded' and new.product_cart is not null) execute function dodo_internal.note_lifetime();

-- The request that adds seats schedules the change again itself. This is for when it fails or dies first.
create function dodo_internal.note_owed_change() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.errands values ('reschedule', new.subscription_id, now() + interval '30 seconds')
  on conflict on constraint errands_pkey do update set due_at = excluded.due_at;
  return null;
end $$;

create trigger dodo_note_owed_change after update of owed_change on public.subscriptions for each row
  when (new.owed_change is not null) execute function dodo_internal.note_owed_change();

-- An import that shows a purchase as unsettled gets no time of its own, so it beats no later stage.
create function dodo_internal.undate_import() returns trigger
language plpgsql set search_path = '' as $$
begin
  if tg_op = 'INSERT' then
    new.event_at := 'epoch';
  elsif new.event_at = 'epoch' and dodo_internal.is_unsettled(old.status) then
    new.event_at := old.event_at;
    new.event_tiebreak := old.event_tiebreak;
  end if;
  return new;
end $$;

create trigger dodo_import before insert or update on public.subscriptions for each row
  when (new.event_tiebreak = '' and dodo_internal.is_unsettled(new.status)) execute function dodo_internal.undate_import();

create trigger dodo_import before insert or update on public.payments for each row
  when (new.event_tiebreak = '' and dodo_internal.is_unsettled(new.status)) execute function dodo_internal.undate_import();

-- Any other import that disagrees with a webhook from just before it is stored, and then Dodo is asked again.
create function dodo_internal.may_lag(imported_at timestamptz, webhook_at timestamptz) returns boolean
language sql stable set search_path = ''
return imported_at > webhook_at and imported_at <= webhook_at + interval '30 seconds';

-- How long after an import the second answer is trusted.
create function dodo_internal.api_catches_up_in() returns interval
language sql immutable set search_path = ''
return interval '3 seconds';

-- Whether a subscription's newest state disagrees with one of its last webhooks, and is of the same
-- instant or an import that may lag. `pending` comes before all else, and so raises no doubt.
create function dodo_internal.is_in_doubt(states dodo_internal.subscription_states[]) returns boolean
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan as $$
declare
  newest dodo_internal.subscription_states := states[cardinality(states)];
  webhook_at timestamptz;
  imported_at timestamptz;
begin
  if newest.event_tiebreak <> '' then
    webhook_at := newest.event_at;
  else
    webhook_at := (select max(event_at) from unnest(states) where event_tiebreak <> '');
    imported_at := (select min(event_at) from unnest(states) where event_at > webhook_at);
    if (dodo_internal.may_lag(imported_at, webhook_at) and newest.event_at < imported_at + dodo_internal.api_catches_up_in()) is not true then
      return false;
    end if;
  end if;
  return exists (
    select from unnest(states) s
    where event_at = webhook_at and event_tiebreak <> '' and 'pending' not in (status, newest.status) and dodo_internal.states_differ(s, newest));
end $$;

-- Payments, refunds and disputes keep no states, so a doubt about one is noted as it comes up.
-- The argument is the table's key.
create function dodo_internal.note_doubt() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.errands select tg_table_name, to_jsonb(new) ->> tg_argv[0], now() + dodo_internal.api_catches_up_in()
  where new.event_tiebreak = '' and old.event_tiebreak <> '' and dodo_internal.may_lag(new.event_at, old.event_at)
     or old.event_tiebreak = '' and new.event_tiebreak <> '' and dodo_internal.may_lag(old.event_at, new.event_at)
  on conflict do nothing;
  return new;
end $$;

-- Their name sorts before the triggers that drop an outdated write.
create trigger dodo_doubt before update on public.payments for each row
  when (new.status <> old.status and not dodo_internal.is_unsettled(case when new.event_tiebreak = '' then old.status else new.status end))
  execute function dodo_internal.note_doubt('payment_id');

create trigger dodo_doubt before update on public.refunds for each row
  when (new.status <> old.status) execute function dodo_internal.note_doubt('refund_id');

create trigger dodo_doubt before update on public.disputes for each row
  when (new.dispute_status <> old.dispute_status) execute function dodo_internal.note_doubt('dispute_id');

-- When to ask about each subscription that is overdue, in doubt or on hold. None is asked about twice in an hour.
create view dodo_internal.refetches as
select subscription_id, greatest(wanted_at, refetched_at + interval '1 hour') as due_at, is_hold from (
  select subscription_id, null::timestamptz, false, refetched_at from public.subscriptions
  where subscription_id = any (array(table dodo_internal.overdue_subscriptions))
  union all
  select subscription_id, event_at + dodo_internal.api_catches_up_in(), false, refetched_at from public.subscriptions where is_tied
  union all
  -- Once its grace is over. Also one that Dodo did not know, which may have been the fault of the key.
  select subscription_id, (
    select least(case when a.grants_access then a.access_ends_at else now() end, s.on_hold_since + b.on_hold_grace)
    from public.subscription_access a, public.billing_settings b where a.subscription_id = s.subscription_id and b.id
  ), true, refetched_at from public.subscriptions s
  where status = 'on_hold' and coalesce(hold_refetch_at, on_hold_since) <= now() and not is_erased
) wanted (subscription_id, wanted_at, is_hold, refetched_at)
where wanted_at is not null or not is_hold;

-- Takes those that are due, holds last. Dodo never ends a hold by itself, so the wait for one is half
-- of its age: a hold of 10 days is asked about again in 5.
create or replace function public.billing_claim_refetches(how_many integer) returns text[]
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  due text[] := array(select subscription_id from dodo_internal.refetches where due_at <= now() order by is_hold, due_at limit how_many);
begin
  -- Apart, so that a call with nothing to do never waits for the lock.
  if due <> '{}' then
    with claimed as (
      update public.subscriptions
      set refetched_at = now(), hold_refetch_at = case when status = 'on_hold' then
        now() + (now() - greatest(on_hold_since, now() - interval '60 days')) / 2 end
      where subscription_id = any (due) and refetched_at <= now() - interval '1 hour' returning subscription_id)
    select array(select subscription_id from claimed) into due;
  end if;
  return due;
end $$;

-- Dodo does not know this subscription, as after test mode. It says the same of every one to a key
-- of the wrong mode, so this ends access only where nothing was paid for 30 days past a cycle.
create or replace function public.billing_mark_unknown(subscription text) returns void
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  update public.subscriptions s set unknown_at = now()
  where s.subscription_id = $1 and s.unknown_at is null and s.on_demand is not true and s.next_billing_date < now() - interval '30 days'
    and not exists (
      select from public.payments p
      where p.payment_id = any (dodo_internal.payments_of(array[$1])) and p.status = 'succeeded' and p.total_amount > 0
        and not dodo_internal.is_card_check(p.*) and p.created_at + (s.next_billing_date - s.previous_billing_date) >= now() - interval '30 days');
end $$;

-- Each product that the app sells, with what is known of its price.
create or replace view dodo_internal.sold_products as
select sold.product_id, p.status, p.is_recurring, p.price, p.fetched_at, jsonb_build_object(
  'product_id', sold.product_id, 'name', p.name, 'price', p.price, 'currency', p.currency, 'interval', p."interval",
  'interval_count', p.interval_count, 'trial_period_days', p.trial_period_days, 'trial_amount', p.trial_amount,
  'discount_bps', p.discount_bps, 'tax_inclusive', p.tax_inclusive, 'pay_what_you_want', p.pay_what_you_want,
  'is_usage_based', p.is_usage_based, 'varies_by_country', p.varies_by_country,
  'is_per_seat', p.is_recurring is not false and exists (select from public.plans l where l.product_id = sold.product_id and l.is_per_seat),
  'valid_for_seconds', (select extract(epoch from l.valid_for)::bigint from public.plans l where l.product_id = sold.product_id and p.is_recurring is not true)) as shown,
  coalesce(p.fetched_at < now() - interval '1 minute', true) as is_stale,
  sold.is_retired
from (
  select product_id, not bool_and(on_sale) as is_retired
  from (select product_id, on_sale from public.plans union all select product_id, on_sale from public.packs) mapped group by 1
) sold
left join public.products p using (product_id);

create or replace function public.billing_catalog() returns json
language sql stable security definer set search_path = '' set jit = off
return json_build_object(
  'tiers', array(
    select json_build_object(
      'name', t.name, 'rank', t.rank, 'features', t.features, 'is_free', t.name in (select free_tier from public.billing_settings),
      'title', words ->> 'title', 'description', words ->> 'description', 'badge', words ->> 'badge',
      'highlights', array(select jsonb_path_query(words, '$.highlights[*] ? (@.type() == "string")') #>> '{}'),
      'is_listed', coalesce(lower(words ->> 'is_listed') not in ('false', 'no', '0'), true),
      'product_ids', array(select product_id from public.plans where tier = t.name order by product_id collate "C"),
      'products', array(
        select shown from public.plans join dodo_internal.sold_products using (product_id)
        where tier = t.name and status is distinct from 'archived' and not is_retired order by price, product_id collate "C"),
      'allowances', array(
        select json_build_object('meter', meter, 'amount', amount, 'period', period, 'trial_amount', trial_amount, 'is_per_seat', is_per_seat) from public.allowances
        where tier = t.name order by meter))
    -- As JSON, since the app may have had columns of these names first, with other types.
    from public.tiers t, to_jsonb(t.*) words order by t.rank, t.name),
  'packs', array(
    select shown || jsonb_build_object('meter', meter, 'amount', amount, 'valid_for_seconds', extract(epoch from valid_for)::bigint)
    from public.packs join dodo_internal.sold_products using (product_id)
    -- A renewal has no cart, so a recurring product would grant nothing.
    where status is distinct from 'archived' and not is_retired and is_recurring is not true order by price, product_id collate "C", meter),
  -- For the service: what to fetch, and whether it is time to.
  'sold', array(select product_id from dodo_internal.sold_products order by product_id),
  'retired_ids', array(select product_id from dodo_internal.sold_products where is_retired),
  'pack_ids', array(select distinct product_id from public.packs),
  'pass_ids', array(select product_id from public.plans where valid_for is not null),
  'has_one_time', exists (select from dodo_internal.sold_products where not is_recurring) or exists (select from public.packs)
    or exists (select from public.plans where valid_for is not null),
  'is_stale', exists (select from dodo_internal.sold_products where is_stale));

create or replace function public.billing_standing(who text) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  return json_build_object(
    'is_erased', exists (select from public.erasures where user_id = who),
    'has_departed', exists (select from dodo_internal.ended_links where user_id = who and why = 'deleted')
      and not exists (select from public.users where supabase_user_id = who),
    'customer_id', (select nullif(dodo_customer_id, '') from public.users where supabase_user_id = who),
    'shown_id', (select a.subscription ->> 'subscription_id' from public.billing_access(array[who]) a),
    'subscriptions', array(
      select to_jsonb(a.*) || jsonb_build_object('change_refused_at', s.change_refused_at, 'was_just_cancelled',
        (s.cancel_asked_at > now() - interval '1 minute' and (a.cancel_at_next_billing_date or not a.is_open)) is true,
        'owed_change', s.owed_change, 'declined_at', s.declined_at, 'was_declined', (s.declined_at > greatest(now() - interval '72 hours', s.previous_billing_date)
          and s.declined_payment_method_id is not distinct from s.payment_method_id) is true,
        'tried_tiers', array(
          select l.tier from public.plans l where a.trial_ends_at is not null and l.product_id = any (array(
            select state.product_id from dodo_internal.subscription_states state
            where state.subscription_id = a.subscription_id and state.status = 'active' and state.starts_at < a.trial_ends_at - interval '1 minute'
            union all
            select a.paid_period_products[cardinality(a.paid_period_products)]
            where lower(a.paid_periods[cardinality(a.paid_periods)]) < a.trial_ends_at))))
      from public.subscription_access a join public.subscriptions s using (subscription_id)
      where a.user_id = who and not dodo_internal.is_strangers(who, a.subscription_id, null) order by a.created_at desc nulls last, a.subscription_id),
    'for_life', array(
      select json_build_object('tier', g.tier, 'rank', g.rank, 'customer_id', (select p.customer_id from public.payments p where p.payment_id = g.payment_id))
      from public.active_grants g where g.user_id = who and g.source = 'lifetime' and not dodo_internal.is_strangers(who, null, g.payment_id)),
    'lifetime_ends_subscription', (select b.lifetime_ends_subscription from public.billing_settings b where b.id) is true,
    -- Some cards take two days. An abandoned checkout or 3-D Secure has another status.
    'processing', array(
      select json_build_object('product_ids', h.product_ids, 'subscription_ids', array(
        select named.id from unnest(p.subscription_id || array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}')) named (id)
        -- Not another app's.
        where named.id is not null and (exists (select from public.subscription_access a where a.subscription_id = named.id)
          or not exists (select from public.subscriptions s where s.subscription_id = named.id))))
      from public.payments p join public.payment_history h using (payment_id)
      where p.user_id = who and p.status = 'processing' and not dodo_internal.is_strangers(who, p.subscription_id, p.payment_id)
        and coalesce(p.created_at, p.event_at) > now() - interval '72 hours'),
    'has_stale_prices', exists (select from dodo_internal.sold_products where is_stale),
    'products', array(
      select json_build_object(
        'product_id', known.product_id, 'status', p.status, 'is_recurring', p.is_recurring, 'currency', p.currency,
        'price', round(p.price * (1 - coalesce(p.discount_bps, 0) / 10000.0))::bigint, 'trial_period_days', p.trial_period_days,
        'plan', case when t.name is not null then json_build_object('tier', t.name, 'rank', t.rank) end,
        'is_per_seat', l.is_per_seat is true and p.is_recurring is not false,
        'is_pass', l.valid_for is not null and p.is_recurring is not true,
        'is_retired', exists (select from dodo_internal.sold_products s where s.product_id = known.product_id and s.is_retired),
        'is_pack', exists (select from public.packs k where k.product_id = known.product_id))
      from (select product_id from dodo_internal.sold_products union select product_id from public.subscriptions where user_id = who) known
      left join public.products p using (product_id)
      left join public.plans l using (product_id)
      left join public.tiers t on t.name = l.tier
      order by t.rank, p.price, known.product_id collate "C"));
end $$;

create function dodo_internal.address_digest(address text) returns text
language sql immutable set search_path = ''
return left(encode(sha256(convert_to(lower(trim(address)), 'UTF8')), 'hex'), 32);

-- Notes that `address` is the login address of `who`, as of `seen_at`, and is meant for the receipts of `owner`.
create function public.billing_note_address(owner text, who text, address text, seen_at timestamptz) returns void
language sql security definer set search_path = '' as $$
  update public.users set login_email_digest = dodo_internal.address_digest($3), login_seen_at = $4 where supabase_user_id = $1 and $1 = $2;
  insert into dodo_internal.team_addresses select $1, $2, dodo_internal.address_digest($3) where $1 <> $2
  on conflict (owner_id) do update set user_id = excluded.user_id, digest = excluded.digest;
$$;

-- An owner's customer, and whether `address` is the login address that was noted last. Null without a link.
create function public.billing_link_of(owner text, address text) returns json
language sql stable security definer set search_path = '' as $$
  select json_build_object('customer_id', dodo_customer_id, 'login_seen_at', login_seen_at,
    'is_last_login', (login_email_digest = dodo_internal.address_digest($2)) is true)
  from public.users where supabase_user_id = $1 and dodo_customer_id <> ''
$$;

-- The teams' that still hold.
create view dodo_internal.borrowed_addresses as
select a.owner_id, a.user_id, c.dodo_customer_id as customer_id from dodo_internal.team_addresses a
join public.users u on u.supabase_user_id = a.owner_id
join public.customers c on c.dodo_customer_id = u.dodo_customer_id and dodo_internal.address_digest(c.email) = a.digest;

-- Someone else may have typed the user's address. An erasure is the last chance to see that.
create procedure dodo_internal.note_teams_with_address_of(who text)
language plpgsql set search_path = '' as $$
begin
  perform public.billing_note_address(u.supabase_user_id, $1, c.email, null)
  from public.users u join public.customers c on c.dodo_customer_id = u.dodo_customer_id
  where starts_with(u.supabase_user_id, 'team:') and not starts_with($1, 'team:')
    and lower(c.email) = (select lower(dodo_internal.people(array[$1]) #>> '{0,label}'));
end $$;

revoke all on function public.billing_note_address, public.billing_link_of from public, anon, authenticated;

grant execute on function public.billing_note_address, public.billing_link_of to service_role;

-- Those who have one of these ids, or one of these addresses in lower case.
create or replace function dodo_internal.logins(ids text[], addresses text[]) returns table (user_id text, address text, is_confirmed boolean)
language plpgsql stable set search_path = '' set plan_cache_mode = force_custom_plan as $$
begin
  return query
  select u.id::text, lower(u.email), to_jsonb(u.*) ->> 'email_confirmed_at' is not null from auth.users u
  where u.deleted_at is null and (cardinality($2) > 0 and lower(u.email) = any ($2)
    or u.id = any (array(select id::uuid from unnest($1) id where id ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')));
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

-- Each user once, as `{user_id, label}`. The label is a team's name or a user's login address, or else their own customer's, or else null.
create function dodo_internal.people(user_ids text[]) returns json
language plpgsql stable set search_path = '' as $$
begin
  return to_json(array(
    select json_build_object('user_id', asked.id, 'label', coalesce(l.address, (
      select min(m.team_name) || ' (team)' from dodo_internal.members_of(array[asked.id]) m), (
      select c.email from dodo_internal.user_customers t join public.customers c on c.dodo_customer_id = t.customer_id
      where t.user_id = asked.id and c.email is not null
        and (t.tie = 'link' or t.tie = 'purchase' and not dodo_internal.is_gift(asked.id, t.customer_id, asked.id, null))
      order by t.tie <> 'link', c.created_at desc limit 1)))
    from (select id, min(place) from unnest($1) with ordinality listed (id, place) where id is not null group by 1) asked (id, place)
    left join dodo_internal.logins($1, '{}') l on l.user_id = asked.id order by asked.place));
end $$;

-- Notes the login address of users whom the operator links, so that their receipts follow when it changes.
-- A checkout or a portal visit notes it too.
create procedure dodo_internal.note_logins(user_ids text[])
language plpgsql set search_path = '' as $$
begin
  update public.users u set login_email_digest = dodo_internal.address_digest(l.address)
  from dodo_internal.logins($1, '{}') l
  where u.supabase_user_id = l.user_id and l.address <> '' and not exists (select from public.erasures e where e.user_id = l.user_id)
    and (u.login_email_digest is null or l.address = (select lower(c.email) from public.customers c where c.dodo_customer_id = u.dodo_customer_id));
end $$;

-- Whether any of our tables names this user. A request to erase them does not count.
create function dodo_internal.is_known_user(who text) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return exists (
    select from public.users where supabase_user_id = $1
    union all select from public.manual_grants where user_id = $1
    union all select from public.billing_accounts where user_id = $1
    union all select from dodo_internal.meters where user_id = $1
    union all select from dodo_internal.ended_links where user_id = $1
    union all select from dodo_internal.user_customers where user_id = $1);
end $$;

-- Whom an operator means by an address. Some issuers use addresses as ids, so one that we know as an id stays one.
create or replace function public.billing_find_users(named text) returns text[]
language sql stable security definer set search_path = '' as $$
  select case when dodo_internal.is_known_user($1) then array[$1]
    else array(select user_id from dodo_internal.logins('{}', array[lower(trim($1))]) order by 1) end
$$;

create or replace function dodo_internal.link_candidates(by_email boolean)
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
  select c.customer_id, c.user_id, coalesce(case
    -- Anyone can type a team's id, and a team's e-mail address is often a member's own.
    when c.customer_id in (select t.customer_id from dodo_internal.user_customers t where t.tie <> 'past' and starts_with(t.user_id, 'team:'))
      then 'it has to do with a team' end, c.doubt, case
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

-- Takes `[{user_id, customer_id}]`, and returns the customers that have the link asked for. It skips a user or a
-- customer that has a link or is named twice, and erased users. Deliveries wait for it, so it adds 2,000 at most.
create or replace function public.billing_add_links(links jsonb) returns text[]
language plpgsql security definer set search_path = '' set jit = off set plan_cache_mode = force_custom_plan as $$
#variable_conflict use_variable
declare
  linked text[];
begin
  -- So that the next statement sees every link.
  call dodo_internal.take_billing_lock();
  with added as (insert into public.users (supabase_user_id, dodo_customer_id)
  select l.user_id, l.customer_id from (
    select *, count(*) over (partition by user_id) * count(*) over (partition by customer_id) > 1 as is_ambiguous
    from (select distinct * from jsonb_to_recordset(links) l (user_id text, customer_id text) where user_id <> '' and customer_id <> '') given
  ) l
  where not l.is_ambiguous
    and not exists (select from public.users u where u.dodo_customer_id = l.customer_id)
    and not exists (select from public.users u where u.supabase_user_id = l.user_id and u.dodo_customer_id <> '')
    and not exists (select from public.erasures e where e.user_id = l.user_id)
  limit 2000
  on conflict (supabase_user_id) do update set dodo_customer_id = excluded.dodo_customer_id, updated_at = now() returning supabase_user_id)
  select array_agg(supabase_user_id) into linked from added;
  call dodo_internal.note_logins(linked);
  return array(
    select l.customer_id from jsonb_to_recordset(links) l (user_id text, customer_id text)
    join public.users u on (u.supabase_user_id, u.dodo_customer_id) = (l.user_id, l.customer_id));
end $$;

-- `due_in` has the seconds until each kind of background work is due, 0 if it is due now. It leaves
-- out what is not due within a day. An event is tried `max_attempts` times at most.
create function public.billing_due_work(max_attempts integer) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  return json_build_object('unsent_notices', public.billing_count_notices(), 'due_in', (
    select coalesce(json_object_agg(job, date_part('epoch', greatest(due_at, now()) - now())), '{}') from (values
      ('reviews', (select dodo_internal.next_review_at() from public.billing_settings where id)),
      ('notices', least(
        (select next_attempt_at from dodo_internal.sendable_notices where is_low_priority order by 1 limit 1),
        (select next_attempt_at from dodo_internal.sendable_notices where not is_low_priority order by 1 limit 1))),
      ('events', (select next_attempt_at from public.webhook_events where not processed and attempts < max_attempts order by 1 limit 1)),
      ('refetches', (select min(r.due_at) from dodo_internal.refetches r)),
      ('errands', (select min(e.due_at) from dodo_internal.errands e)),
      ('erasures', (select min(next_attempt_at) from public.erasures where completed_at is null)),
      -- A price that is only stale waits for a request that needs it.
      ('prices', (select now() from dodo_internal.sold_products where fetched_at is null limit 1))
    ) jobs (job, due_at) where due_at < now() + interval '1 day'));
end $$;

revoke all on function public.billing_due_work from public, anon, authenticated;

grant execute on function public.billing_due_work to service_role;

-- `monthly` is before tax. It is null for a subscription that has no recurring charge yet, or is not paid up.
create view dodo_internal.subscription_worth with (security_invoker) as
select a.user_id, a.tier, a.currency, (a.trial_ends_at > now()) is true as is_trial, counted.is_recurring,
  case when counted.is_recurring then a.recurring_pre_tax_amount * coalesce(taxed.net_share, 1) * cycles.per_year / 12
    / greatest(a.payment_frequency_count, 1) end as monthly
from public.subscription_access a
left join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year) on cycles.name = a.payment_frequency_interval
cross join lateral (
  select a.status = 'active' and cycles.name is not null and a.on_demand is not true and coalesce(a.trial_ends_at <= now(), true)
) counted (is_recurring)
cross join lateral (
  -- Despite its name, the amount of a `tax_inclusive` subscription has the tax in it. Only a payment tells how much.
  select case when a.tax_inclusive then coalesce(
    (select 1 - p.tax::numeric / p.total_amount from dodo_internal.sales p
     where p.subscription_id = a.subscription_id and p.tax between 0 and p.total_amount order by p.paid_at desc limit 1),
    (select 1 - p.tax::numeric / p.total_amount from dodo_internal.sales p
     where p.payment_id = any (dodo_internal.payments_of(array[a.subscription_id])) and p.tax between 0 and p.total_amount
     order by p.paid_at desc limit 1)) end
) taxed (net_share)
where a.grants_access;

create or replace view public.monthly_recurring_revenue with (security_invoker) as
select currency, count(*) as subscriptions, round(sum(monthly))::bigint as mrr
from dodo_internal.subscription_worth where is_recurring group by currency;

-- Each sale in its settlement currency, where that is known. Dodo's lists leave out tax and settlement,
-- and only the whole payment has a `business_id`.
create view dodo_internal.settled_sales with (security_invoker) as
select p.payment_id, timezone('UTC', p.paid_at)::date as day, p.total_amount as paid, upper(p.currency) as paid_in,
  upper(case when settled.is_known then p.settlement_currency else p.currency end) as currency, sale.gross,
  least(sale.gross, greatest(0, case when not settled.is_known then p.tax
    else coalesce(p.settlement_tax, least(round(coalesce(p.tax, 0)::numeric / p.total_amount * sale.gross), sale.gross)::bigint) end)) as tax,
  p.tax is null and p.settlement_tax is null and p.business_id is null as lacks_tax
from dodo_internal.sales p
cross join lateral (select p.settlement_amount is not null and p.settlement_currency is not null) settled (is_known)
cross join lateral (select case when settled.is_known then p.settlement_amount else p.total_amount end) sale (gross);

-- When each chargeback took the money, which is weeks after its dispute was opened. An import does not say when.
create view dodo_internal.chargebacks as
select d.dispute_id, d.payment_id, d.amount, d.currency,
  coalesce(m.happened_at, case when d.event_tiebreak <> '' then d.event_at end, d.created_at, d.event_at) as lost_at
from public.disputes d left join dodo_internal.money_moves m on m.source = 'disputes' and m.id = d.dispute_id
where d.dispute_status = any (dodo_internal.statuses('charged back'));

-- What each refund and chargeback took of its payment's net. Together they take all of it at most.
create view dodo_internal.reversed_sales with (security_invoker) as
select timezone('UTC', undone.at)::date as day, s.currency,
  round((s.gross - s.tax) * least(1, sum(part.share) over so_far)) - round((s.gross - s.tax) * least(1, sum(part.share) over so_far - part.share)) as amount
from (
  select refund_id, payment_id, coalesce(created_at, event_at), coalesce(converted_amount, amount),
    case when converted_amount is null then upper(currency) end, not is_partial, is_partial is not true
  from public.refunds where status = 'succeeded'
  union all
  select dispute_id, payment_id, lost_at, amount, upper(currency), false, true from dodo_internal.chargebacks
) undone (id, payment_id, at, amount, currency, is_whole, is_whole_if_unknown)
join dodo_internal.settled_sales s using (payment_id)
cross join lateral (select greatest(0, coalesce(case
  when undone.is_whole then 1
  when coalesce(undone.currency, s.paid_in) = s.paid_in then undone.amount::numeric / s.paid
  when undone.currency = s.currency then undone.amount::numeric / nullif(s.gross, 0) end, undone.is_whole_if_unknown::integer))) part (share)
window so_far as (partition by s.payment_id order by undone.at, undone.id);

-- Days are in UTC. `net` is `gross` less `tax` and `reversed`.
create view public.billing_daily_revenue with (security_invoker) as
select day, currency, sum(gross) as gross, sum(tax) as tax, sum(reversed) as reversed, sum(gross) - sum(tax) - sum(reversed) as net
from (
  select day, currency, sum(gross) as gross, sum(tax) as tax, 0 as reversed from dodo_internal.settled_sales group by 1, 2
  union all
  select day, currency, 0, 0, amount from dodo_internal.reversed_sales
) moved group by day, currency;

call dodo_internal.lock_down('public.billing_daily_revenue');

grant select on dodo_internal.subscription_worth, dodo_internal.settled_sales, dodo_internal.chargebacks, dodo_internal.reversed_sales to service_role;

-- Subscriptions of other users that an erased user's card goes on paying for.
create view dodo_internal.erased_payers as
select distinct t.user_id, s.subscription_id from dodo_internal.erased_users e
cross join lateral (select * from dodo_internal.user_customers t where t.user_id = e.user_id offset 0) t
join public.subscriptions s on s.customer_id = t.customer_id
where s.user_id <> t.user_id and not s.is_erased and s.status = any (dodo_internal.statuses('open')) and s.cancel_at_next_billing_date is not true
  and exists (select from public.subscription_access a where a.subscription_id = s.subscription_id)
  and not exists (select from public.users u where (u.supabase_user_id, u.dodo_customer_id) = (s.user_id, s.customer_id))
  -- With no link at all, the card is of whoever the subscription was moved from.
  and (t.tie = 'link' or s.overruled_user_id = t.user_id
    and not exists (select from dodo_internal.user_customers o where o.customer_id = s.customer_id and o.tie = 'link'));

create function public.billing_erasure_report(who text) returns json
language plpgsql stable security definer set search_path = '' set jit = off as $$
#variable_conflict use_variable
declare
  own text[] := array(select json_array_elements_text(public.billing_erasure_scope(who) -> 'own_customer_ids'));
begin
  return json_build_object(
    'is_known', dodo_internal.is_known_user(who) or exists (select from dodo_internal.logins(array[who], '{}'))
      or exists (select from dodo_internal.members_of(array[who])) or exists (select from dodo_internal.team_addresses where user_id = who),
    'left', array(
      select json_build_object('id', customer, 'why', case
        when dodo_internal.is_erased_customer(customer, who) then 'another app''s subscription still bills this customer at Dodo'
        when exists (select from dodo_internal.user_customers where customer_id = customer and tie = 'link') then 'this customer is another user''s'
        else 'this customer has purchases that are not theirs, and may still be billed. If it is their customer, run `link USER CUSTOMER_ID --force`, which erases it and cancels their subscriptions on it' end)
      from unnest(dodo_internal.customers_of(who)) customer where customer <> all (own)
      union all
      select json_build_object('id', subscription_id, 'why', 'it is another user''s now, but the erased user''s card still pays for it. Cancel it in Dodo''s dashboard')
      from dodo_internal.erased_payers where user_id = who
      union all
      select json_build_object('id', id, 'why', 'it is another user''s purchase, and keeps the name and e-mail address of the erased user, who paid')
      from dodo_internal.purchases where customer_id = any (own) and not is_erased
      union all
      select json_build_object('id', customer_id, 'why', 'this customer of ' || owner_id || ' still has the user''s e-mail address. Ask a manager to change it')
      from dodo_internal.borrowed_addresses where user_id = who));
end $$;

revoke all on function public.billing_erasure_report from public, anon, authenticated;

grant execute on function public.billing_erasure_report to service_role;

-- What we keep in the API's schema: `open` tables, which anyone may read, `private` tables and
-- views, and each `function` that is for service_role alone.
create or replace function dodo_internal.own_names(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  when 'open' then array['tiers', 'plans', 'allowances', 'packs']
  when 'private' then array[
    'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events', 'billing_settings',
    'products', 'manual_grants', 'erasures', 'ledger_entries', 'pack_grants', 'billing_accounts', 'billing_changes',
    'subscription_access', 'payment_history', 'active_grants', 'monthly_recurring_revenue', 'billing_daily_revenue', 'billing_team_members']
  when 'function' then array[
    'billing_access', 'billing_checkup', 'billing_schema_version', 'billing_link', 'billing_claim_refetches',
    'billing_catalog', 'billing_take_dodo_calls', 'billing_replace_customer', 'billing_erase',
    'billing_erasure_scope', 'billing_scrub', 'billing_explain', 'billing_usage', 'billing_spend', 'billing_credit',
    'billing_give_back', 'billing_prune_ledger', 'billing_logged_events', 'billing_mark_unknown',
    'billing_standing', 'billing_review', 'billing_claim_notices', 'billing_count_notices',
    'billing_find_users', 'billing_link_candidates', 'billing_add_links', 'billing_claim_errand', 'billing_due_work',
    'billing_access_details', 'billing_erasure_report', 'billing_unheard_purchases', 'billing_take_back',
    'billing_console_tiers', 'billing_console_revenue', 'billing_console_news',
    'billing_console_users', 'billing_console_user', 'billing_console_attention', 'billing_seats', 'billing_membership',
    'billing_note_address', 'billing_link_of']
end;

create or replace view dodo_internal.setup_findings (finding, example) as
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
select 'user_reads', name from dodo_internal.relations where name = 'billing_team_members' and has_any_column_privilege('authenticated', oid, 'select')
union all
select 'user_writes', name || ' by ' || api_role from dodo_internal.relations, unnest(array['anon', 'authenticated']) api_role
where is_table and has_table_privilege(api_role, oid, 'insert, update, delete, truncate')
union all
select 'other_policies', polname || ' on ' || name from dodo_internal.relations r join pg_policy on polrelid = r.oid
where is_private and polpermissive and polname not like 'dodo\_%' and obj_description(pg_policy.oid, 'pg_policy') is distinct from 'checked';

create function dodo_internal.team_findings() returns table (finding text, example text, user_id text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_column
begin
  -- As text, so that every column is worked out.
  perform max(m::text) from (select * from public.billing_team_members limit 1000) m;
  return query
  with paying as materialized (
    select a.user_id,
      (array_agg(case when l.is_per_seat then a.quantity end order by a.rank desc, l.is_per_seat is true, a.quantity desc) filter (where a.grants_access))[1] as bought
    from public.subscription_access a
    left join public.plans l on l.product_id = a.product_id
    where a.user_id = any (array(select u.supabase_user_id from public.users u where starts_with(u.supabase_user_id, 'team:'))) and a.is_open group by 1
  ), counted as (
    select p.*, coalesce(m.members, 0) as members from paying p
    left join (select 'team:' || team_id, count(distinct user_id) from public.billing_team_members group by team_id) m (owner_id, members) on m.owner_id = p.user_id
  )
  select 'empty_teams', user_id, user_id from counted where members = 0
  union all
  -- Also where the best plan sets no limit, as one from a payment link does not: the operator should know if it pays for too few.
  select 'overfull_teams', format('%s has %s members and %s %s', user_id, members, bought, case bought when 1 then 'seat' else 'seats' end), user_id from counted c
  where case when members > bought then not exists (select from public.active_grants g where g.user_id = c.user_id
    and g.subscription_id is null and g.rank >= (select max(a.rank) from public.subscription_access a where a.user_id = c.user_id and a.grants_access)) end
  union all
  select 'owed_changes', s.subscription_id, s.user_id from dodo_internal.errands e join public.subscriptions s on s.subscription_id = e.id
  where e.kind = 'reschedule' and s.owed_change is not null and s.scheduled_change is null
  union all
  select 'borrowed_addresses', owner_id || ' has that of ' || b.user_id, owner_id from dodo_internal.borrowed_addresses b
  where exists (select from dodo_internal.erased_users e where e.user_id = b.user_id)
    or not exists (select from public.billing_team_members m where m.team_id = substr(b.owner_id, 6) and m.user_id = b.user_id);
exception when others then
  return query select 'broken_team_view', sqlerrm, null::text;
end $$;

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

-- The users and customers that an id or an e-mail address leads to.
create or replace function dodo_internal.whom(query text, out user_ids text[], out customer_ids text[])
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
create or replace view dodo_internal.explained_purchases as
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

create or replace function public.billing_explain(query text) returns json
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

-- What each state of a subscription changed. Its first state counts from a plain start on that product.
create function dodo_internal.subscription_moves(subscriptions text[])
returns table (subscription_id text, at timestamptz, kind text, tier text, quantity integer)
language sql stable set search_path = '' as $$
  with states as (
    select h.subscription_id, h.status, h.is_cancelling, h.product_id, h.scheduled_product_id, h.quantity, t.name as tier, t.rank,
      s.created_at, s.trial_until, h.starts_at, h.ends_at, h.starts_at >= s.trial_until - interval '1 hour' and h.status = 'active' as is_past_trial,
      -- An import is dated to when it was read.
      case when h.event_tiebreak = '' and h.status = 'cancelled' then coalesce(s.cancelled_at, h.event_at) else h.event_at end as at,
      row_number() over (partition by h.subscription_id order by h.event_at, h.event_tiebreak) as place
    from public.subscriptions s
    cross join lateral (
      select * from dodo_internal.subscription_states where subscription_id = s.subscription_id
      union all select * from dodo_internal.state_of(s.*)) h
    left join public.plans l on l.product_id = coalesce(h.product_id, s.product_id)
    join public.tiers t on t.name = coalesce(l.tier, (select b.unmapped_tier from public.billing_settings b where b.id))
    where s.subscription_id = any ($1) and h.status not in ('pending', 'failed')
  ), steps as (
    select *, lag(status, 1, 'active') over in_order as was, lag(is_cancelling, 1, false) over in_order as was_cancelling,
      lag(rank) over in_order as old_rank, lag(product_id) over in_order as old_product, lag(quantity) over in_order as old_quantity,
      lag(scheduled_product_id) over in_order as was_scheduled, bool_or(is_past_trial) over (in_order rows between unbounded preceding and 1 preceding) as had_paid,
      min(at) filter (where status = any (dodo_internal.statuses('hold'))) over (in_order rows between current row and unbounded following) as next_hold_at
    from states window in_order as (partition by subscription_id order by place)
  ), judged as (
    -- Dodo may show a new plan before its charge fails, as in `read_history`.
    select *, (next_hold_at < at + interval '72 hours') is true as fails,
      at < max(at) filter (where rank > old_rank) over (partition by subscription_id order by place) + interval '72 hours' as follows_upgrade
    from steps
  )
  select subscription_id, coalesce(moved.at, judged.at), moved.kind, tier, quantity from judged, lateral (values
    (place = 1, case when trial_until is null then 'subscribed' else 'trial_started' end, created_at),
    (is_past_trial and had_paid is not true, 'converted', starts_at),
    (rank > old_rank and not fails, 'upgraded', null), (rank < old_rank, 'downgraded', null),
    (rank = old_rank and product_id <> old_product, 'plan_changed', null), (quantity <> old_quantity, 'quantity_changed', null),
    (scheduled_product_id is not null and was_scheduled is null, 'change_scheduled', null),
    (is_cancelling and not was_cancelling and status <> 'expired', 'cancel_scheduled', null),
    (was_cancelling and not is_cancelling and status = 'active', 'cancel_withdrawn', null),
    (status = any (dodo_internal.statuses('hold')) and was <> all (dodo_internal.statuses('hold')),
      case when follows_upgrade then 'upgrade_failed' else 'renewal_failed' end, null),
    (status = 'active' and was = any (dodo_internal.statuses('hold')), 'recovered', null),
    (status = 'paused' and was <> 'paused', 'paused', null), (status = 'active' and was = 'paused', 'unpaused', null),
    (status in ('cancelled', 'expired') and was not in ('cancelled', 'expired'), case when is_cancelling or status = 'expired' then 'ended' else 'cancelled' end,
      case when is_cancelling and status = 'cancelled' then ends_at end)
  ) moved (happened, kind, at) where moved.happened and (moved.kind <> 'ended' or (moved.at > now()) is not true)
$$;

-- `name` is a tier, a product or a meter. `amount` is money if it has a currency, and else a number of seats or credits.
create function dodo_internal.timeline(user_ids text[])
returns table (user_id text, at timestamptz, kind text, name text, amount bigint, currency text, id text)
language sql stable set search_path = '' as $$
  select s.user_id, m.at, m.kind, m.tier, m.quantity::bigint, null, m.subscription_id
  from dodo_internal.subscription_moves(array(select s.subscription_id from public.subscriptions s where s.user_id = any ($1))) m
  join public.subscriptions s on s.subscription_id = m.subscription_id
  union all
  select h.user_id, h.created_at, case when h.status = 'succeeded' and h.is_one_time then 'bought' else 'payment_' || h.status end,
    (select string_agg(coalesce(r.name, bought.id), ', ') from unnest(h.product_ids) bought (id) left join public.products r on r.product_id = bought.id),
    h.total_amount, h.currency, h.payment_id
  from public.payment_history h where h.user_id = any ($1) and h.status in ('succeeded', 'failed', 'processing') and h.total_amount > 0 and not h.is_card_check
  union all
  select p.user_id, coalesce(r.created_at, r.event_at), 'refunded', null, coalesce(r.amount, p.total_amount), coalesce(r.currency, p.currency), r.refund_id
  from public.payments p join public.refunds r on r.payment_id = p.payment_id where p.user_id = any ($1) and r.status = 'succeeded'
  union all
  select p.user_id, coalesce(d.created_at, d.event_at), case when d.dispute_status in ('dispute_won', 'dispute_cancelled') then 'dispute_won' else 'disputed' end,
    null, coalesce(d.amount, p.total_amount), coalesce(d.currency, p.currency), d.dispute_id
  from public.payments p join public.disputes d on d.payment_id = p.payment_id where p.user_id = any ($1)
  union all
  select p.user_id, c.lost_at, 'dispute_lost', null, coalesce(c.amount, p.total_amount), coalesce(c.currency, p.currency), c.dispute_id
  from public.payments p join dodo_internal.chargebacks c on c.payment_id = p.payment_id where p.user_id = any ($1)
  union all
  select g.user_id, g.created_at, 'granted', g.tier, null, null, null from public.manual_grants g where g.user_id = any ($1)
$$;

create function public.billing_console_tiers() returns json
language sql stable security definer set search_path = '' set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
  with held as materialized (
    select user_id collate "C", tier, currency, is_trial, monthly from dodo_internal.subscription_worth
    union all
    select user_id, tier, null, false, null from public.active_grants where subscription_id is null and payment_id is not null
  ), counted as (
    select tier, count(distinct user_id) filter (where not is_trial) as payers, count(distinct user_id) filter (where is_trial) as trials from held group by tier
  ), summed as (
    select tier, currency, sum(monthly) as amount, count(*) from held where monthly is not null group by 1, 2
  )
  select json_build_object(
    'payers', (select count(distinct user_id) from held where not is_trial),
    'mrr', array(select json_build_object('currency', currency, 'amount', round(sum(amount))) from summed group by currency order by sum(count) desc, currency),
    'tiers', array(
      select json_build_object('name', t.name, 'payers', coalesce(c.payers, 0), 'trials', coalesce(c.trials, 0),
        'mrr', array(select json_build_object('currency', currency, 'amount', round(amount)) from summed s where s.tier = t.name order by count desc, currency))
      from public.tiers t left join counted c on c.tier = t.name
      where c.tier is not null or t.name in (select tier from public.plans) order by t.rank desc, t.name))
$$;

create function public.billing_console_revenue(days integer) returns json
language plpgsql stable security definer set search_path = '' set plan_cache_mode = force_custom_plan set jit = off set statement_timeout = '14s' as $$
declare
  today constant date := timezone('UTC', now());
  since constant date := today - $1;
begin
  return json_build_object('today', today,
    'days', array(select to_json(r) from public.billing_daily_revenue r where r.day > since order by r.day),
    'lacking_tax', (select count(*) from dodo_internal.settled_sales s where s.day > since and s.lacks_tax));
end $$;

-- The latest new payers, upgrades and cancels. It looks only at users to whom something happened lately.
create function public.billing_console_news() returns json
language sql stable security definer set search_path = '' set jit = off set statement_timeout = '14s' as $$
  with latest as (
    select * from dodo_internal.timeline(array(
      (select user_id from public.subscriptions where status not in ('pending', 'failed') order by created_at desc nulls last limit 15)
      union (select user_id from public.subscriptions order by event_at desc limit 60)
      union (select user_id from public.payments where product_cart is not null and status = 'succeeded' order by created_at desc nulls last limit 15)
      union (select user_id from (select * from public.billing_changes order by id desc limit 5000) recent
        where type in ('tier.changed', 'cancel.scheduled') order by id desc limit 60)))
    where kind in ('subscribed', 'converted', 'bought', 'upgraded', 'cancel_scheduled', 'cancelled') and at is not null
      -- Not a pack.
      and (kind <> 'bought' or exists (select from dodo_internal.bought_terms t where t.payment_id = timeline.id))
    order by at desc, id limit 10
  )
  select json_build_object('moments', array(select to_json(latest) from latest), 'people', dodo_internal.people(array(select user_id from latest)))
$$;

revoke all on function public.billing_console_tiers, public.billing_console_revenue, public.billing_console_news from public, anon, authenticated;

grant execute on function public.billing_console_tiers, public.billing_console_revenue, public.billing_console_news to service_role;

-- The logins whose address has `part` in it, in lower case.
create function dodo_internal.logins_with(part text) returns table (user_id text, address text)
language plpgsql stable rows 100000 set search_path = '' as $$
begin
  return query select u.id::text, u.email::text from auth.users u where u.deleted_at is null and ($1 = '' or strpos(lower(u.email), $1) > 0);
exception when undefined_table or undefined_column or insufficient_privilege then
  return;
end $$;

create function dodo_internal.teams_named(part text) returns setof text
language plpgsql stable set search_path = '' as $$
begin
  return query select distinct 'team:' || m.team_id from public.billing_team_members m where strpos(lower(m.team_name), $1) > 0;
exception when others then
  return;
end $$;

-- Dodo's status, or for an active subscription `unpaid`, `cancelling` or `trial`.
create view dodo_internal.shown_subscriptions as
select a.*, case when a.status <> 'active' then a.status when a.undone_by is not null then 'unpaid' when a.cancel_at_next_billing_date then 'cancelling'
  when a.trial_ends_at > now() then 'trial' else 'active' end as state
from public.subscription_access a where a.status not in ('pending', 'failed');

create function dodo_internal.user_rows(user_ids text[]) returns json
language sql stable set search_path = '' as $$
  select to_json(array(
    select json_build_object('user_id', a.user_id, 'tier', a.tier, 'active', a.active, 'access_ends_at', a.access_ends_at, 'state', s.state,
      'renews_at', case when s.will_renew and s.on_demand is not true and (a.active and a.access_ends_at < s.next_billing_date) is not true then s.next_billing_date end)
    from public.billing_access_details($1) a
    left join lateral (
      select * from dodo_internal.shown_subscriptions s where s.user_id = a.user_id
      order by (s.subscription_id = a.subscription ->> 'subscription_id') is true desc, s.created_at desc nulls last limit 1) s on true
    order by array_position($1, a.user_id)))
$$;

-- `how_many` users from `skip` on: the newest that billing knows first, then other logins. An empty text is no filter.
create function public.billing_console_users(query text, tier text, status text, skip integer, how_many integer) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_custom_plan set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
#variable_conflict use_variable
declare
  is_free constant boolean := tier = (select b.free_tier from public.billing_settings b where b.id);
  tier_rank constant integer := (select t.rank from public.tiers t where t.name = tier);
  -- An address would have `whom` read the tables that are searched below.
  named constant record := dodo_internal.whom(case when strpos(query, '@') > 0 then '' when query ~ '^[0-9A-F-]{36}$' then lower(query) else query end);
  customer_ids constant text[] := case when query <> '' then array(select c.dodo_customer_id from public.customers c where strpos(lower(c.email), lower(query)) > 0) end;
  user_ids text[];
begin
  user_ids := array(
    -- Materialized, so that all grants are worked out once at most.
    with held as materialized (select g.user_id, g.tier, g.rank from public.active_grants g where g.user_id is not null and g.rank >= tier_rank)
    select found.id from (
      select u.supabase_user_id, u.created_at from public.users u where query = ''
      union all select g.user_id, g.created_at from public.manual_grants g where query = ''
      union all select l.user_id, null from dodo_internal.logins_with(lower(query)) l
        where query <> '' or tier = '' and status = '' and not exists (select from public.users u offset skip + how_many) or is_free
      union all select unnest(named.user_ids || array(select query where dodo_internal.is_known_user(query))), 'infinity' where query <> ''
      union all select t.id, null from dodo_internal.teams_named(lower(query)) t (id) where query <> ''
      union all select u.supabase_user_id, u.created_at from public.users u join unnest(customer_ids) c (id) on c.id = u.dodo_customer_id
      union all select p.user_id, null from dodo_internal.purchases p where p.customer_id = any (array(
        select c.id from unnest(customer_ids) c (id) limit 1000)) and p.user_id is not null
      offset 0
    ) found (id, since)
    where (tier = '' or is_free or found.id in (select g.user_id from held g where g.tier = tier))
      and (tier = '' or found.id not in (select g.user_id from held g where g.rank > tier_rank))
      and (status = '' or found.id in (
        select s.user_id from dodo_internal.shown_subscriptions s where s.state = status
          and (s.is_open or not exists (select from public.subscriptions o where o.user_id = s.user_id and o.status = any (dodo_internal.statuses('open'))))))
    group by found.id order by max(found.since) desc nulls last, found.id collate "C" offset skip limit how_many);
  return json_build_object(
    'users', dodo_internal.user_rows(user_ids), 'people', dodo_internal.people(user_ids),
    'tiers', array(select t.name from public.tiers t order by t.rank, t.name),
    'unowned', array(
      select json_build_object('customer_id', c.dodo_customer_id, 'email', c.email) from public.customers c
      where c.dodo_customer_id = any (named.customer_ids || customer_ids[:1000]) and query <> ''
        and exists (select from dodo_internal.unowned_purchases p where p.customer_id = c.dodo_customer_id) order by c.email limit 10));
end $$;

-- What a user's page shows beside `billing_explain`.
create function public.billing_console_user(who text) returns json
language sql stable security definer set search_path = '' set jit = off as $$
  with moments as (select * from dodo_internal.timeline(array[$1]) order by at desc nulls last, kind like 'payment%' desc, kind desc limit 200)
  select json_build_object(
    'user', dodo_internal.user_rows(array[$1]) -> 0, 'person', dodo_internal.people(array[$1]) -> 0,
    'is_known', dodo_internal.is_known_user($1) or exists (select from dodo_internal.logins(array[$1], '{}')) or exists (select from dodo_internal.members_of(array[$1])),
    'is_erased', exists (select from public.erasures where user_id = $1),
    'moments', array(select to_json(moments) from moments),
    'tiers', array(select name from public.tiers order by rank, name),
    'credits', array(select to_json(e) from public.ledger_entries e where user_id = $1 and kind = 'credit' order by created_at desc limit 20))
$$;

revoke all on function public.billing_console_users, public.billing_console_user from public, anon, authenticated;

grant execute on function public.billing_console_users, public.billing_console_user to service_role;

create view dodo_internal.attention (kind, user_id, id, customer_id, amount, currency, at, detail) as
select case when needs_payment then 'failing' when cancel_at_next_billing_date then 'cancels' else 'trials' end,
  user_id, subscription_id, customer_id,
  -- A cancelled trial takes no money with it.
  case when (cancel_at_next_billing_date and trial_ends_at > now()) is not true then recurring_pre_tax_amount end, currency, coalesce(access_ends_at, case when not needs_payment then trial_ends_at end), tier
from public.subscription_access
where subscription_id in (
  select subscription_id from public.subscriptions
  -- A hold that nobody has paid for two months is over.
  where status = any (dodo_internal.statuses('hold')) and hold_cause is distinct from 'purchase' and coalesce(on_hold_since, now()) > now() - interval '60 days'
    or (cancel_at_next_billing_date or trial_period_days > 0) and least(next_billing_date, case when trial_until > now() then trial_until end) < now() + interval '7 days'
      and (cancel_at_next_billing_date or trial_until > now()))
  and case when needs_payment then is_open else grants_access end
union all
select 'disputes', p.user_id, d.dispute_id, p.customer_id, coalesce(d.amount, p.total_amount), coalesce(d.currency, p.currency), d.created_at, null
from public.disputes d left join public.payments p on p.payment_id = d.payment_id
where d.dispute_status <> all (dodo_internal.statuses('charged back') || '{dispute_won, dispute_cancelled}')
  and (p.payment_id is null or exists (select from dodo_internal.sales s where s.payment_id = d.payment_id))
union all
select 'unowned', null, id, customer_id, amount, currency, created_at, null from dodo_internal.unowned_purchases
union all
select 'events', (select min(t.user_id) from dodo_internal.user_customers t where t.customer_id = e.customer_id and t.tie <> 'past'),
  webhook_id, customer_id, null, null, created_at, event_type || coalesce(': ' || error_message, '') from dodo_internal.failed_events e
union all
select 'notices', user_id, id::text, null, null, null, created_at, error_message from dodo_internal.unsent_notices where state = 'given up';

-- For each kind: how many there are, their sum in each currency, and the 25 that are most pressing.
create function public.billing_console_attention() returns json
language sql stable security definer set search_path = '' set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
  with everything as materialized (
    select *, row_number() over (partition by kind order by abs(date_part('epoch', now()) - date_part('epoch', at)), id) as place from dodo_internal.attention
  )
  select json_build_object(
    'people', dodo_internal.people(array(select user_id from everything where place <= 25)),
    'kinds', (select coalesce(json_object_agg(k.kind, json_build_object(
      'count', k.count,
      'totals', array(
        select json_build_object('currency', currency, 'amount', sum(amount)) from everything e
        where e.kind = k.kind and amount is not null group by currency order by sum(amount) desc),
      'items', array(
        select to_jsonb(e) || jsonb_build_object('email', (select c.email from public.customers c where c.dodo_customer_id = e.customer_id))
        from everything e where e.kind = k.kind and place <= 25 order by place))), '{}')
      from (select kind, count(*) from everything group by kind) k))
$$;

revoke all on function public.billing_console_attention from public, anon, authenticated;

grant execute on function public.billing_console_attention to service_role;

-- A change that the service depends on raises this.
create or replace function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 4;

drop function dodo_internal.merge_trial;
drop function dodo_internal.merge_periods;
drop function dodo_internal.merge_hold;
drop function dodo_internal.merge_tie;
drop function dodo_internal.is_restart;
drop function dodo_internal.paid_periods;
drop function dodo_internal.billed_period;

-- The webhook of a card check was stored whole. One of these may have undone a chargeback.
update public.payments p set is_update_payment_method = true, charge_type = p.webhook_data #>> '{data,charge_type}'
where p.total_amount > 0 and p.webhook_data #> '{data,is_update_payment_method}' = 'true';

-- An import of `pending` could beat the webhooks of a purchase. This has Dodo asked again.
update public.subscriptions set is_tied = true where status = 'pending' and event_tiebreak = '' and earlier_periods is not null;

-- These have access again, so a write has their accounts reviewed.
update public.subscriptions set hold_cause = hold_cause where hold_cause = 'change';

-- One table takes over from the three places that knew of an ended link.
insert into dodo_internal.ended_links (user_id, customer_id, why, passed_to, ended_at)
select from_user_id, customer_id, 'taken', to_user_id, handed_at from dodo_internal.handovers
union all
select l.user_id, l.customer_id, l.why,
  (select min(u.supabase_user_id) from public.users u where u.dodo_customer_id = nullif(l.customer_id, '') and u.supabase_user_id <> l.user_id), l.ended_at
from (
  select user_id, customer_id, 'deleted', departed_at from dodo_internal.departures
  union all
  select e.user_id, e.linked_customer_id, 'replaced', e.requested_at from public.erasures e where e.linked_customer_id <> ''
    and not exists (select from public.users u where (u.supabase_user_id, u.dodo_customer_id) = (e.user_id, e.linked_customer_id))
    and not exists (select from dodo_internal.departures d where (d.user_id, d.customer_id) = (e.user_id, e.linked_customer_id))
) l (user_id, customer_id, why, ended_at);

drop view dodo_internal.former_links;
drop table dodo_internal.departures;
drop table dodo_internal.handovers;
drop index public.billing_erasures_by_customer;
drop trigger dodo_departing on public.users;
drop function dodo_internal.note_departure;

-- What was bought so far was bought for life.
insert into dodo_internal.bought_terms (payment_id, product_id)
select p.payment_id, l.product_id from public.payments p cross join dodo_internal.cart_lines(p.product_cart) bought
join public.plans l on l.product_id = bought.product_id where p.product_cart is not null and p.status = 'succeeded';
drop function dodo_internal.is_owned_for_life;

drop function dodo_internal.trial_window;

-- `serve` then fills in `current_period_ends_at`.
insert into dodo_internal.full_reviews select where exists (select from public.billing_accounts);

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
