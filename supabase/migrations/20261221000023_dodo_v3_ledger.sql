-- The ledger of schema version 3. supabase/schemas has it by topic.

call dodo_internal.lock_everything();

create temporary table old_meters as table dodo_internal.meters;

-- What version 2 counts right now, for subscribers whose window may begin at another time from here on.
create temporary table old_counts as
select m.user_id, m.meter, b.starts_at, b.used
from dodo_internal.meters m, dodo_internal.balance(m) b
where m.user_id in (select user_id from public.subscription_access where grants_access) and b.used > 0 and b.starts_at is not null;

drop function dodo_internal.balance, dodo_internal.open_meter, dodo_internal.take_credits, dodo_internal.usage_window;
drop procedure dodo_internal.check_meter, dodo_internal.settle_packs;
drop trigger dodo_settle_packs on public.payments;
drop trigger dodo_settle_packs on public.refunds;
drop trigger dodo_settle_packs on public.disputes;
drop view dodo_internal.live_packs, dodo_internal.data_findings;
drop table dodo_internal.meters;

-- The one store of credits. A pack's pot has the id of its row in `pack_grants`, which says whose it
-- is and how large. All that billing_credit gave a user on a meter is one more pot.
create table dodo_internal.credit_pots (
  id uuid primary key default gen_random_uuid(),
  user_id text,
  meter text,
  given numeric not null default 0,
  spent numeric not null default 0,
  unique (user_id, meter)
);

-- A user's running totals, so that a spend reads no entries. Its row lock orders their spends.
-- Sums are numeric, so that none overflows.
create table dodo_internal.meters (
  user_id text,
  meter text,
  -- `used` holds only for the window that these three describe. For another, the entries are counted.
  counted_from timestamptz,
  carried_from timestamptz[],
  carried_shares numeric[],
  used numeric not null default 0,
  used_once numeric not null default 0,
  -- What the winning grant gave at the last spend, and for which turn and which time that is known to hold.
  allowance bigint,
  period text,
  resets_at timestamptz,
  known_at_turn bigint,
  known_during tstzrange,
  primary key (user_id, meter)
);

-- What is left in each pot. Pots are spent by `turn` and then `id`: packs that expire, soonest first,
-- then what was credited, then the other packs, which a buyer may yet want refunded.
create view dodo_internal.credits as
select g.user_id, g.meter, g.id, true as is_pack, g.expires_at, array[coalesce(g.expires_at, 'infinity'), g.granted_at] as turn,
       case when g.expires_at <= now() then 0 else greatest(g.amount - g.taken_back - coalesce(p.spent, 0), 0) end as left_over
from public.pack_grants g left join dodo_internal.credit_pots p using (id)
union all
select user_id, meter, id, false, null, '{infinity, -infinity}', given - spent
from dodo_internal.credit_pots where user_id is not null;

-- Locks the pots that pay what the allowance left uncovered, and notes them in the entry. Null if
-- they fall short. A pack can change owners, so another user's spend may hold its pot: what is left
-- counts only once it is locked.
create function dodo_internal.reserve_credits(entry public.ledger_entries) returns public.ledger_entries
language plpgsql set search_path = '' as $$
declare
  owed bigint := entry.amount - entry.from_allowance;
  pot record;
  taken bigint;
begin
  for pot in
    select * from dodo_internal.credits where user_id = entry.user_id and meter = entry.meter and left_over > 0 order by turn, id
  loop
    insert into dodo_internal.credit_pots (id) values (pot.id) on conflict (id) do update set spent = 0 where false;
    taken := least(owed, coalesce((select left_over from dodo_internal.credits where id = pot.id and user_id = entry.user_id), 0));
    if not pot.is_pack then
      entry.from_credited := taken;
    elsif taken > 0 then
      entry.from_packs := coalesce(entry.from_packs, '[]')
        || jsonb_build_object('id', pot.id, 'amount', taken, 'expires', pot.expires_at is not null);
    end if;
    owed := owed - taken;
    if owed = 0 then
      return entry;
    end if;
  end loop;
  return null;
end $$;

-- The pots that an entry takes from. `place` is a pack's index in `from_packs`.
create function dodo_internal.pots_of(entry public.ledger_entries) returns table (id uuid, amount bigint, place integer)
language plpgsql stable rows 1 set search_path = '' as $$
begin
  return query
  select (taken ->> 'id')::uuid, (taken ->> 'amount')::bigint, (ordinality - 1)::integer
  from jsonb_array_elements(entry.from_packs) with ordinality packs (taken)
  union all
  select p.id, entry.from_credited, null from dodo_internal.credit_pots p
  where p.user_id = entry.user_id and p.meter = entry.meter and entry.from_credited > 0;
end $$;

-- The window that holds `moment`, of those that count from `anchor`. Without one they go by the
-- calendar, whose weeks start on Monday.
create function dodo_internal.clock_window(period text, anchor timestamptz, moment timestamptz) returns tstzrange
language plpgsql immutable set search_path = '' as $$
declare
  origin timestamp := coalesce(case when isfinite(anchor) then anchor at time zone 'UTC' end, '2001-01-01');
  here timestamp := moment at time zone 'UTC';
  step interval := case period when 'day' then interval '1 day' when 'week' then interval '7 days' else interval '1 month' end;
  steps integer := case period
    when 'month' then (date_part('year', here) - date_part('year', origin)) * 12 + date_part('month', here) - date_part('month', origin)
    else floor(date_part('epoch', here - origin) / date_part('epoch', step)) end;
begin
  -- Always counted from the origin, so that the 31st comes back after February.
  if origin + steps * step > here then
    steps := steps - 1;
  end if;
  return tstzrange((origin + steps * step) at time zone 'UTC', (origin + (steps + 1) * step) at time zone 'UTC');
end $$;

-- A stretch shorter than this is no window of its own, and joins its neighbour.
create function dodo_internal.half_window(period text) returns interval
language plpgsql immutable set search_path = '' as $$
begin
  return case period when 'day' then interval '12 hours' when 'week' then interval '84 hours' else interval '360 hours' end;
end $$;

-- The same within a paid period: from its start, with the last window ending where it does. Once it
-- is over they count from its end, as while a renewal is late.
create function dodo_internal.paid_window(period text, paid tstzrange, moment timestamptz) returns tstzrange
language plpgsql stable set search_path = '' as $$
declare
  in_last_window timestamptz := greatest(lower(paid), coalesce(upper(paid) - dodo_internal.half_window(period), 'infinity'));
  span tstzrange;
begin
  if moment >= upper(paid) then
    return dodo_internal.clock_window(period, upper(paid), moment);
  end if;
  span := dodo_internal.clock_window(period, lower(paid), least(moment, in_last_window));
  return case when upper(span) > in_last_window then tstzrange(lower(span), upper(paid)) else span end;
end $$;

-- The window that counts now. After restarts, `carried_from` has the start of each window that was
-- cut short, newest first, and `carried_shares` the share of it that was still to run.
-- An upgrade on 16 June, in a period from 1 June, gives 1 June and 0.5.
create function dodo_internal.current_window(period text, winner public.active_grants,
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
begin
  if paid is null or (period in ('day', winner.payment_frequency_interval)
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
    place := place + 1;
    if not dodo_internal.is_restart(paid[place - 1], paid[place]) then
      if cut_at > upper(paid[place]) then
        -- A late renewal: that window was this one's allowance already.
        span := dodo_internal.paid_window(period, paid[place], cut_at);
        if cut_at - lower(span) < dodo_internal.half_window(period) then
          starts[cardinality(starts)] := lower(span);
        end if;
      end if;
      exit;
    end if;
    exit when lower(paid[place]) < winner.trial_ends_at and coalesce(winner.trial_amount, 0) = 0;
    span := dodo_internal.paid_window(period, paid[place], cut_at);
    starts := starts || lower(span);
    carried_shares := carried_shares
      || trunc(extract(epoch from upper(span) - cut_at) / extract(epoch from upper(span) - lower(span)), 12);
  end loop;
  starts_at := starts[1];
  carried_from := nullif(starts[2:], '{}');
end $$;

-- A trial that began while its tier was paid for only makes up for those days, as when a user comes
-- back after a cancel. It stays in the last window that was paid for.
create function dodo_internal.trial_window(period text, trial public.active_grants) returns record
language plpgsql stable set search_path = '' as $$
declare
  earlier public.active_grants := trial;
  counted record;
begin
  select a.created_at, a.trial_ends_at, a.paid_periods, a.payment_frequency_interval, a.trial_amount, true
  into earlier.created_at, earlier.trial_ends_at, earlier.paid_periods, earlier.payment_frequency_interval, earlier.trial_amount, earlier.needs_payment
  from public.subscription_access a
  where a.user_id = trial.user_id and a.tier = trial.tier and a.created_at < trial.created_at and a.access_ends_at > trial.created_at
  order by a.access_ends_at desc limit 1;
  counted := dodo_internal.current_window(period, case when found then earlier else trial end);
  counted.resets_at := case when found then least(counted.resets_at, trial.trial_ends_at) else counted.resets_at end;
  return counted;
end $$;

-- Brings a meter up to date with the winning grant and the clock. A null `allowance` is unlimited,
-- and a null `period` means that their tier has none.
create function dodo_internal.recount(inout totals dodo_internal.meters)
language plpgsql stable set search_path = '' as $$
declare
  winner public.active_grants;
  counted record;
  starts timestamptz[];
begin
  select * into winner from dodo_internal.winning_grants g where g.user_id = totals.user_id;
  select case when a.meter is null then 0 else a.amount end, a.period into totals.allowance, totals.period
  from (select coalesce(winner.tier, (select free_tier from public.billing_settings where id))) own (tier)
  left join public.allowances a on a.tier = own.tier and a.meter = totals.meter;

  if totals.period <> 'once' then
    if winner.trial_ends_at > now() then
      counted := dodo_internal.trial_window(totals.period, winner);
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
  -- The limit is for the rare case that the end of another grant's trial makes that one win.
  totals.known_during := tstzrange(now(), greatest(now(), least(totals.resets_at, winner.ends_at, now() + interval '10 seconds')));
end $$;

-- `totals` comes back up to date. A run of spends finds the winning grant only once, which halves their cost.
create function dodo_internal.balance(inout totals dodo_internal.meters, out used numeric, out credits numeric, out remaining numeric)
language plpgsql stable set search_path = '' as $$
declare
  turn bigint;
begin
  select (select taken from dodo_internal.turns where id), coalesce(sum(c.left_over), 0) into turn, credits
  from dodo_internal.credits c where c.user_id = totals.user_id and c.meter = totals.meter;
  if (totals.known_at_turn = turn and totals.known_during @> now()) is not true then
    totals := dodo_internal.recount(totals);
    totals.known_at_turn := turn;
  end if;
  used := case when totals.period = 'once' then totals.used_once when totals.period is null then 0 else totals.used end;
  remaining := totals.allowance - least(used, totals.allowance) + credits;
end $$;

-- A row for each user and each meter that a table names, or that they have credits on.
create or replace function public.billing_usage(user_ids text[])
returns table (user_id text, meter text, remaining bigint, allowance bigint, used bigint, resets_at timestamptz, credits bigint)
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select asked.id, named.meter, case when b.remaining is not null then least(b.remaining, 9223372036854775807)::bigint end,
         (b.totals).allowance, least(b.used, 9223372036854775807)::bigint, (b.totals).resets_at, least(b.credits, 9223372036854775807)::bigint
  from (select distinct unnest(user_ids)) asked (id)
  cross join lateral (
    select a.meter from public.allowances a
    union select p.meter from public.packs p
    union select c.meter from dodo_internal.credits c where c.user_id = asked.id and c.left_over > 0
  ) named
  left join dodo_internal.meters m on m.user_id = asked.id and m.meter = named.meter
  cross join dodo_internal.balance(coalesce(m, jsonb_populate_record(m,
    jsonb_build_object('user_id', asked.id, 'meter', named.meter, 'used', 0, 'used_once', 0)))) b
  order by 1, 2;
end $$;

-- Checks a call's arguments, and locks the meter.
create function dodo_internal.open_meter(who text, meter_name text, amount bigint, key text) returns dodo_internal.meters
language plpgsql set search_path = '' as $$
declare
  totals dodo_internal.meters;
begin
  call dodo_internal.check_arguments(who, amount, key);
  select * into totals from dodo_internal.meters where user_id = who and meter = meter_name for no key update;
  if not found then
    call dodo_internal.check_meter(who, meter_name);
    insert into dodo_internal.meters as m (user_id, meter) values (who, meter_name)
    on conflict (user_id, meter) do update set used = m.used returning * into totals;
  end if;
  return totals;
end $$;

-- What a user has bought stays theirs to spend when its meter is no longer sold.
create procedure dodo_internal.check_meter(who text, meter_name text)
language plpgsql set search_path = '' as $$
begin
  if not exists (
    select from public.allowances where meter = meter_name
    union all select from public.packs where meter = meter_name
    union all select from dodo_internal.credits where user_id = who and meter = meter_name)
  then
    raise exception 'neither allowances nor packs has the meter %', quote_nullable(meter_name) using errcode = '22023';
  end if;
end $$;

-- Stores an entry unless its key is in use. A spend that was given back whole has freed its key.
create function dodo_internal.enter(entry public.ledger_entries) returns boolean
language plpgsql set search_path = '' as $$
begin
  insert into public.ledger_entries as e values (entry.*)
  on conflict (user_id, key, kind) do update
  set meter = entry.meter, amount = entry.amount, created_at = entry.created_at, from_allowance = entry.from_allowance,
      period = entry.period, from_credited = entry.from_credited, from_packs = entry.from_packs, given_back = null,
      counted_at = entry.counted_at
  where e.given_back = e.amount;
  return found;
end $$;

-- Whether this very call was made before, and still holds. With another meter or amount, its key is a 409.
create or replace function dodo_internal.is_repeat(asked public.ledger_entries) returns boolean
language plpgsql set search_path = '' as $$
declare
  earlier public.ledger_entries;
begin
  select * into earlier from public.ledger_entries
  where user_id = asked.user_id and key = asked.key and kind = asked.kind and given_back is distinct from amount;
  if (earlier.meter, earlier.amount) <> (asked.meter, asked.amount) then
    raise exception 'the key % was used for % of %', quote_literal(asked.key), earlier.amount, earlier.meter using errcode = 'PT409';
  end if;
  return found;
end $$;

create or replace function public.billing_spend(user_id text, meter text, amount bigint, key text) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  totals dodo_internal.meters := dodo_internal.open_meter(user_id, meter, amount, key);
  b record := dodo_internal.balance(totals);
  asked public.ledger_entries :=
    (user_id, key, 'spend', meter, amount, now(), least(amount, b.remaining - b.credits), (b.totals).period, 0, null::jsonb, null::bigint,
     case when (b.totals).resets_at is null then (b.totals).counted_from end);
  covered public.ledger_entries;
  ok boolean := true;
  taken bigint := 0;
begin
  if asked.period is null and b.credits = 0 then
    call dodo_internal.check_meter(asked.user_id, asked.meter);
  end if;
  if asked.from_allowance = asked.amount then
    covered := asked;
  elsif b.remaining >= asked.amount then
    covered := dodo_internal.reserve_credits(asked);
    if covered.key is null then
      b := dodo_internal.balance(totals);
    end if;
  end if;

  if covered.key is not null and dodo_internal.enter(covered) then
    taken := covered.from_allowance;
    b.remaining := b.remaining - covered.amount;
    if taken < covered.amount then
      update dodo_internal.credit_pots p set spent = spent + pot.amount from dodo_internal.pots_of(covered) pot where p.id = pot.id;
    end if;
  else
    ok := dodo_internal.is_repeat(asked);
  end if;

  -- A refusal stores a new window's count too, or the next call would count again.
  if taken > 0 or b.totals is distinct from totals then
    totals := b.totals;
    update dodo_internal.meters
    set counted_from = totals.counted_from, carried_from = totals.carried_from, carried_shares = totals.carried_shares,
        used = totals.used + taken, used_once = used_once + case when asked.period = 'once' then taken else 0 end,
        allowance = totals.allowance, period = totals.period, resets_at = totals.resets_at,
        known_at_turn = totals.known_at_turn, known_during = totals.known_during
    where user_id = totals.user_id and meter = totals.meter;
  end if;
  return jsonb_build_object('ok', ok, 'remaining', b.remaining, 'resets_at', (b.totals).resets_at);
end $$;

create or replace function public.billing_credit(user_id text, meter text, amount bigint, key text) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  totals dodo_internal.meters := dodo_internal.open_meter(user_id, meter, amount, key);
  entry public.ledger_entries := (user_id, key, 'credit', meter, amount, now(), 0, null::text, 0, null::jsonb, null::bigint, null::timestamptz);
  b record;
begin
  call dodo_internal.check_meter(entry.user_id, entry.meter);
  if dodo_internal.enter(entry) then
    insert into dodo_internal.credit_pots as p (user_id, meter, given) values (entry.user_id, entry.meter, entry.amount)
    on conflict (user_id, meter) do update set given = p.given + entry.amount;
  else
    perform dodo_internal.is_repeat(entry);
  end if;
  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', (b.totals).resets_at);
end $$;

create or replace function public.billing_give_back(user_id text, key text, amount bigint default null) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  entry public.ledger_entries;
  totals dodo_internal.meters;
  owed bigint;
  pot record;
  share bigint;
  b record;
begin
  call dodo_internal.check_arguments(user_id, coalesce(amount, 1), key);
  -- Only the entry tells which meter to lock, and it may change until that is locked.
  loop
    select * into entry from public.ledger_entries
    where user_id = billing_give_back.user_id and key = billing_give_back.key and kind = 'spend';
    if not found then
      return jsonb_build_object('ok', false, 'given_back', 0, 'remaining', null, 'resets_at', null);
    end if;
    exit when entry.meter = totals.meter;
    totals := dodo_internal.open_meter(entry.user_id, entry.meter, entry.amount, entry.key);
  end loop;
  owed := coalesce(amount, entry.amount);
  if owed > entry.amount then
    raise exception 'amount is more than the % that this key spent', entry.amount using errcode = '22023';
  end if;

  if entry.given_back is null then
    entry.given_back := owed;
    for pot in
      select taken.* from dodo_internal.pots_of(entry) taken
      order by (select turn from dodo_internal.credits c where c.id = taken.id) desc, taken.id desc
    loop
      share := least(owed, pot.amount);
      owed := owed - share;
      update dodo_internal.credit_pots set spent = spent - share where id = pot.id;
      if pot.place is null then
        entry.from_credited := pot.amount - share;
      else
        entry.from_packs := jsonb_set(entry.from_packs, array[pot.place::text, 'amount'], to_jsonb(pot.amount - share));
      end if;
    end loop;

    -- What is still owed came from the allowance.
    update public.ledger_entries
    set given_back = entry.given_back, from_allowance = from_allowance - owed, from_credited = entry.from_credited, from_packs = entry.from_packs
    where user_id = entry.user_id and key = entry.key and kind = 'spend';
    update dodo_internal.meters
    set used = used - case when coalesce(entry.counted_at, entry.created_at) >= counted_from then owed else 0 end,
        -- Only a share of an earlier spend was carried over, so that is counted anew.
        counted_from = case when coalesce(entry.counted_at, entry.created_at) >= counted_from or carried_from is null then counted_from end,
        known_during = null,
        used_once = used_once - case when entry.period = 'once' then owed else 0 end
    where user_id = entry.user_id and meter = entry.meter returning * into totals;
  end if;

  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', (b.totals).resets_at, 'given_back', entry.given_back);
end $$;

create procedure dodo_internal.update_packs_of(payment text)
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into public.pack_grants (id, payment_id, product_id, meter, amount, granted_at, expires_at)
  select md5(jsonb_build_array(payment, k.product_id, k.meter)::text)::uuid, payment, k.product_id, k.meter,
         least(k.amount * bought.quantity, 9223372036854775807), paid.at, (paid.at at time zone 'UTC' + k.valid_for) at time zone 'UTC'
  from public.payments p
  cross join coalesce(p.created_at, p.event_at) paid (at)
  cross join lateral (
    select line ->> 'product_id', sum(coalesce(substring(line ->> 'quantity' from '^(\d{1,10})(?:\.0*)?$')::bigint, 1))
    from jsonb_path_query(p.product_cart, '$[*] ? (exists (@.product_id))') line group by 1
  ) bought (product_id, quantity)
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
  end if;
  if tg_op <> 'DELETE' then
    call dodo_internal.update_packs_of(new.payment_id);
  end if;
  return null;
end $$;

create trigger dodo_follow_packs after insert or update on public.payments for each row
  when (new.product_cart is not null) execute function dodo_internal.payment_changed();
create trigger dodo_follow_packs after insert or update or delete on public.refunds for each row
  execute function dodo_internal.payment_changed();
create trigger dodo_follow_packs after insert or update or delete on public.disputes for each row
  execute function dodo_internal.payment_changed();

create or replace function dodo_internal.pack_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  payment text;
begin
  for payment in
    select payment_id from public.payments p
    where product_cart @> jsonb_build_array(jsonb_build_object('product_id', new.product_id))
      and coalesce(created_at, event_at) >= coalesce(new.since, '-infinity')
      and not exists (select from public.pack_grants g where g.payment_id = p.payment_id and g.product_id = new.product_id)
  loop
    call dodo_internal.update_packs_of(payment);
  end loop;
  return null;
end $$;

create function dodo_internal.needed_from(who text) returns timestamptz
language plpgsql stable cost 10000 set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off as $$
begin
  -- Any of their subscriptions may yet win.
  return coalesce((
    select min(least(counted.starts_at, counted.carried_from[cardinality(counted.carried_from)]))
    from public.active_grants g, unnest(array['week', 'month']) period, dodo_internal.current_window(period, g) counted
    where g.user_id = who and g.source = 'subscription'), 'infinity');
end $$;

create or replace function public.billing_prune_ledger(cutoff timestamptz) returns bigint
language sql security definer set search_path = '' set jit = off as $$
  with deleted as (
    delete from public.ledger_entries where ctid = any (array(
      select e.ctid from public.ledger_entries e
      where e.kind = 'spend' and e.created_at < least(cutoff, now() - interval '32 days')
        and (e.from_allowance = 0 or e.created_at < dodo_internal.needed_from(e.user_id))
      limit 20000))
    returning 1)
  select count(*) from deleted
$$;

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
    union all select user_id, null from public.manual_grants where user_id = query
    union all select user_id, null from dodo_internal.meters where user_id = query
    union all select user_id, null from public.erasures where user_id = query
    union all select user_id, null from dodo_internal.departures where user_id = query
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
  bought.product_id, p.status, p.created_at, l.tier, g.counts, null,
  case
    when g.counts then 'it was bought for life'
    when p.status is distinct from 'succeeded' then 'the payment did not succeed'
    when p.is_erased then 'its owner was erased'
    when h.undone_by = 'chargeback' then 'a dispute was lost'
    when h.undone_by = 'refund' then 'it was refunded'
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
    'purchases', array(
      select to_json(p) from dodo_internal.explained_purchases p
      where customer_id = any (whom.customer_ids) order by created_at desc, id, product_id),
    'grants', array(
      select json_build_object('user_id', user_id, 'tier', tier, 'ends_at', ends_at, 'note', note,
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

insert into dodo_internal.credit_pots (id, spent) table dodo_internal.pack_use;
drop table dodo_internal.pack_use;

-- Version 2 kept only what was left. A give-back may yet return what its entries took.
insert into dodo_internal.credit_pots (user_id, meter, given)
select user_id, meter, credited from old_meters
where credited > 0 or (user_id, meter) in (select user_id, meter from public.ledger_entries where kind = 'credit');

insert into dodo_internal.meters (user_id, meter, counted_from, used, used_once)
select user_id, meter, counted_from, used, used_once from old_meters;

-- Nobody gets a second allowance because their window now begins later: they keep their count until it
-- ends. Unless it began with a renewal, which version 2 had missed.
update dodo_internal.meters m
set (counted_from, carried_from, carried_shares, used) = (
  select (b.totals).counted_from, (b.totals).carried_from, (b.totals).carried_shares, greatest(b.used, counted.used)
  from dodo_internal.balance(m) b)
from old_counts counted where (counted.user_id, counted.meter) = (m.user_id, m.meter) and not exists (
  select from dodo_internal.winning_grants g
  where g.user_id = m.user_id and g.paid_periods[2] is not null and not dodo_internal.is_restart(g.paid_periods[1], g.paid_periods[2]));
drop table old_meters, old_counts;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
