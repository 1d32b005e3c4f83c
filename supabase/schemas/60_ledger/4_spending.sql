-- Spending and crediting. Each locks one user's meter, and a spend the pots that it takes from.

create procedure dodo_internal.check_arguments(who text, amount bigint, key text)
language plpgsql set search_path = '' as $$
declare
  fault text := case
    when coalesce(who, '') = '' or octet_length(who) > 2000 then 'user_id must be text of 1 to 2000 bytes'
    when coalesce(amount, 0) <= 0 then 'amount must be above zero'
    when coalesce(key, '') = '' or octet_length(key) > 500 then 'key must be text of 1 to 500 bytes' end;
begin
  if fault is not null then
    raise exception using errcode = '22023', message = fault;
  end if;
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
  where e.kind = 'spend' and e.given_back = e.amount;
  return found;
end $$;

-- Whether this very call was made before, and still holds. With another meter or amount, its key is a 409.
create function dodo_internal.is_repeat(asked public.ledger_entries) returns boolean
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

create function public.billing_spend(user_id text, meter text, amount bigint, key text) returns jsonb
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

create function public.billing_credit(user_id text, meter text, amount bigint, key text) returns jsonb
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

revoke all on function public.billing_spend, public.billing_credit from public, anon, authenticated;
grant execute on function public.billing_spend, public.billing_credit to service_role;
