-- Spending and crediting. Each locks one user's meter and nothing else.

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
    call dodo_internal.check_meter(meter_name);
    insert into dodo_internal.meters as m (user_id, meter) values (who, meter_name)
    on conflict (user_id, meter) do update set used = m.used returning * into totals;
  end if;
  return totals;
end $$;

create procedure dodo_internal.check_meter(meter_name text)
language plpgsql set search_path = '' as $$
begin
  if not exists (select from public.allowances where meter = meter_name) and not exists (select from public.packs where meter = meter_name) then
    raise exception 'neither allowances nor packs has the meter %', quote_nullable(meter_name) using errcode = '22023';
  end if;
end $$;

-- Whether this very call was made before. With another meter or amount, its key is a 409.
create function dodo_internal.is_repeat(asked public.ledger_entries) returns boolean
language plpgsql set search_path = '' as $$
declare
  earlier public.ledger_entries;
begin
  select * into earlier from public.ledger_entries where user_id = asked.user_id and key = asked.key and kind = asked.kind;
  if (earlier.meter, earlier.amount) <> (asked.meter, asked.amount) then
    raise exception 'the key % was used for % of %', quote_literal(asked.key), earlier.amount, earlier.meter using errcode = 'PT409';
  end if;
  return found;
end $$;

-- Takes what the allowance left uncovered: from packs that expire, soonest first, then from what was
-- credited, then from the other packs, which a buyer may yet want refunded.
create function dodo_internal.take_credits(entry public.ledger_entries, credited bigint) returns public.ledger_entries
language plpgsql set search_path = '' as $$
declare
  owed bigint := entry.amount - entry.from_allowance;
  source record;
  taken bigint;
begin
  for source in
    select id, left_over, expires_at, granted_at from dodo_internal.live_packs where user_id = entry.user_id and meter = entry.meter
    union all
    select null, credited, null, '-infinity'
    order by expires_at nulls last, granted_at, id
  loop
    taken := least(owed, source.left_over);
    if source.id is null then
      entry.from_credited := taken;
    else
      insert into dodo_internal.pack_use as u values (source.id, taken) on conflict (grant_id) do update set spent = u.spent + taken;
      entry.from_packs := coalesce(entry.from_packs, '[]')
        || jsonb_build_object('id', source.id, 'amount', taken, 'expires', source.expires_at is not null);
    end if;
    owed := owed - taken;
    exit when owed = 0;
  end loop;
  return entry;
end $$;

create function public.billing_spend(user_id text, meter text, amount bigint, key text) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  totals dodo_internal.meters := dodo_internal.open_meter(user_id, meter, amount, key);
  b record := dodo_internal.balance(totals);
  entry public.ledger_entries := (user_id, key, 'spend', meter, amount, now(), 0, b.period, 0, null::jsonb, null::bigint);
  ok boolean := dodo_internal.is_repeat(entry);
begin
  if b.period is null and b.in_packs = 0 then
    call dodo_internal.check_meter(entry.meter);
  end if;
  if not ok and coalesce(b.remaining >= entry.amount, true) then
    entry.from_allowance := least(entry.amount, b.remaining - b.credits);
    if b.in_packs = 0 then
      entry.from_credited := entry.amount - entry.from_allowance;
    elsif entry.from_allowance < entry.amount then
      entry := dodo_internal.take_credits(entry, totals.credited);
    end if;
    insert into public.ledger_entries values (entry.*);
    ok := true;
    b.remaining := b.remaining - entry.amount;
  end if;

  -- A refusal stores a new window's count too, or the next call would count again.
  if entry.from_allowance + entry.from_credited > 0 or b.starts_at is distinct from totals.counted_from then
    update dodo_internal.meters
    set counted_from = b.starts_at, used = b.used + entry.from_allowance, credited = credited - entry.from_credited,
        used_once = used_once + case when b.period = 'once' then entry.from_allowance else 0 end
    where user_id = totals.user_id and meter = totals.meter;
  end if;
  return jsonb_build_object('ok', ok, 'remaining', b.remaining, 'resets_at', b.resets_at);
end $$;

create function public.billing_credit(user_id text, meter text, amount bigint, key text) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  totals dodo_internal.meters := dodo_internal.open_meter(user_id, meter, amount, key);
  entry public.ledger_entries := (user_id, key, 'credit', meter, amount, now(), 0, null::text, 0, null::jsonb, null::bigint);
  b record;
begin
  call dodo_internal.check_meter(entry.meter);
  if not dodo_internal.is_repeat(entry) then
    insert into public.ledger_entries values (entry.*);
    update dodo_internal.meters set credited = credited + entry.amount
    where user_id = totals.user_id and meter = totals.meter returning * into totals;
  end if;
  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', b.resets_at);
end $$;

revoke all on function public.billing_spend, public.billing_credit from public, anon, authenticated;
grant execute on function public.billing_spend, public.billing_credit to service_role;
