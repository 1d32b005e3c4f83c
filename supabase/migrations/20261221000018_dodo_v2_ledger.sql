-- The functions of the usage ledger.

call dodo_internal.lock_everything();

-- The window that holds `moment`. Without an anchor it goes by the calendar, whose weeks start on Monday.
create function dodo_internal.usage_window(
  period text, anchor timestamptz, moment timestamptz, out starts_at timestamptz, out resets_at timestamptz)
language plpgsql immutable set search_path = '' as $$
declare
  origin timestamp := coalesce(case when isfinite(anchor) then date_trunc('second', anchor at time zone 'UTC') end, '2001-01-01');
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
  starts_at := (origin + steps * step) at time zone 'UTC';
  resets_at := (origin + (steps + 1) * step) at time zone 'UTC';
end $$;

-- What is left of each pack that a user can spend from.
create view dodo_internal.live_packs as
select g.user_id, g.meter, g.id, g.granted_at, g.expires_at, g.amount - g.taken_back - coalesce(u.spent, 0) as left_over
from public.pack_grants g left join dodo_internal.pack_use u on u.grant_id = g.id
where coalesce(g.expires_at, 'infinity') > now() and g.amount - g.taken_back > coalesce(u.spent, 0);

-- How a user's meter stands now. A null `allowance` is unlimited, and a null `period` means that
-- their tier has none. Sums are numeric, so that none overflows.
create function dodo_internal.balance(totals dodo_internal.meters,
  out allowance bigint, out period text, out starts_at timestamptz, out resets_at timestamptz, out used bigint,
  out in_packs numeric, out credits numeric, out remaining numeric)
language plpgsql stable set search_path = '' as $$
declare
  tier_name text;
  began_at timestamptz;
  anchor timestamptz;
  granted record;
  current_window record;
begin
  for granted in
    select g.tier, g.source, g.created_at, g.trial_ends_at from public.active_grants g where g.user_id = totals.user_id
    order by g.rank desc, g.subscription_id is null, case when g.source = 'subscription' then g.created_at end desc nulls last, g.tier
  loop
    tier_name := coalesce(tier_name, granted.tier);
    if granted.source = 'subscription' then
      began_at := date_trunc('second', granted.created_at);
      anchor := coalesce(granted.trial_ends_at, granted.created_at);
      exit;
    end if;
  end loop;

  select case when a.meter is null then 0 else a.amount end, a.period,
    (select coalesce(sum(p.left_over), 0) from dodo_internal.live_packs p where p.user_id = totals.user_id and p.meter = totals.meter)
  into allowance, period, in_packs
  from (select coalesce(tier_name, (select free_tier from public.billing_settings where id))) own (tier)
  left join public.allowances a on a.tier = own.tier and a.meter = totals.meter;

  if period <> 'once' then
    current_window := dodo_internal.usage_window(period, anchor, now());
    -- A trial's window does not reach back before the subscription.
    starts_at := greatest(current_window.starts_at, case when began_at <= now() then began_at end);
    resets_at := current_window.resets_at;
    used := totals.used;
    if totals.counted_from is distinct from starts_at then
      select coalesce(sum(e.from_allowance), 0) into used from public.ledger_entries e
      where e.user_id = totals.user_id and e.meter = totals.meter and e.created_at >= starts_at and e.from_allowance > 0;
    end if;
  else
    used := case when period = 'once' then totals.used_once else 0 end;
  end if;
  credits := totals.credited + in_packs;
  remaining := allowance - least(used, allowance) + credits;
end $$;

-- A row for each user and each meter that a table names.
create function public.billing_usage(user_ids text[])
returns table (user_id text, meter text, remaining bigint, allowance bigint, used bigint, resets_at timestamptz, credits bigint)
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select asked.id, named.meter, case when b.remaining is not null then least(b.remaining, 9223372036854775807)::bigint end,
         b.allowance, b.used, b.resets_at, least(b.credits, 9223372036854775807)::bigint
  from (select distinct unnest(user_ids)) asked (id)
  cross join (select a.meter from public.allowances a union select p.meter from public.packs p) named
  left join dodo_internal.meters m on m.user_id = asked.id and m.meter = named.meter
  cross join dodo_internal.balance(coalesce(m, (asked.id, named.meter, null, 0, 0, 0)::dodo_internal.meters)) b
  order by 1, 2;
end $$;

revoke all on function public.billing_usage from public, anon, authenticated;
grant execute on function public.billing_usage to service_role;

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

create function public.billing_give_back(user_id text, key text, amount bigint default null) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  entry public.ledger_entries;
  totals dodo_internal.meters;
  owed bigint;
  source record;
  share bigint;
  to_credited bigint := 0;
  b record;
begin
  call dodo_internal.check_arguments(user_id, coalesce(amount, 1), key);
  select * into entry from public.ledger_entries
  where user_id = billing_give_back.user_id and key = billing_give_back.key and kind = 'spend';
  if not found then
    return jsonb_build_object('ok', false, 'given_back', 0, 'remaining', null, 'resets_at', null);
  end if;
  owed := coalesce(amount, entry.amount);
  if owed > entry.amount then
    raise exception 'amount is more than the % that this key spent', entry.amount using errcode = '22023';
  end if;

  totals := dodo_internal.open_meter(entry.user_id, entry.meter, owed, entry.key);
  update public.ledger_entries set given_back = owed
  where user_id = entry.user_id and key = entry.key and kind = 'spend' and given_back is null;
  if found then
    for source in
      select (taken ->> 'id')::uuid as id, (taken ->> 'amount')::bigint as amount, place::integer,
             case when (taken ->> 'expires')::boolean then 1 else 3 end as stage
      from jsonb_array_elements(entry.from_packs) with ordinality packs (taken, place)
      union all
      select null, entry.from_credited, null, 2
      order by stage desc, place desc
    loop
      share := least(owed, source.amount);
      owed := owed - share;
      if source.id is null then
        to_credited := share;
      else
        update dodo_internal.pack_use set spent = spent - share where grant_id = source.id;
        entry.from_packs := jsonb_set(entry.from_packs, array[(source.place - 1)::text, 'amount'], to_jsonb(source.amount - share));
      end if;
    end loop;

    -- What is still owed came from the allowance.
    update public.ledger_entries
    set from_allowance = from_allowance - owed, from_credited = from_credited - to_credited, from_packs = entry.from_packs
    where user_id = entry.user_id and key = entry.key and kind = 'spend';
    update dodo_internal.meters
    set credited = credited + to_credited, used = used - case when entry.created_at >= counted_from then owed else 0 end,
        used_once = used_once - case when entry.period = 'once' then owed else 0 end
    where user_id = entry.user_id and meter = entry.meter returning * into totals;
  end if;

  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', b.resets_at, 'given_back', (
    select given_back from public.ledger_entries where user_id = entry.user_id and key = entry.key and kind = 'spend'));
end $$;

revoke all on function public.billing_give_back from public, anon, authenticated;
grant execute on function public.billing_give_back to service_role;

create procedure dodo_internal.settle_packs(payment text)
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
  on conflict (id) do nothing;

  update public.pack_grants g
  set user_id = case when not p.is_erased then p.user_id end, taken_back = case
    when h.status is distinct from 'succeeded' or h.refund_status = 'full' or h.charged_back then g.amount
    -- A refund does not name its items, so each pack in the cart loses the same share.
    when h.total_amount > 0 then round(g.amount::numeric * h.refunded_amount / h.total_amount)
    else 0 end
  from public.payments p join public.payment_history h using (payment_id)
  where g.payment_id = payment and p.payment_id = payment;
end $$;

create function dodo_internal.payment_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if tg_op = 'DELETE' or old.payment_id <> new.payment_id then
    call dodo_internal.settle_packs(old.payment_id);
  end if;
  if tg_op <> 'DELETE' then
    call dodo_internal.settle_packs(new.payment_id);
  end if;
  return null;
end $$;

create trigger dodo_settle_packs after insert or update on public.payments for each row
  when (new.product_cart is not null) execute function dodo_internal.payment_changed();
create trigger dodo_settle_packs after insert or update or delete on public.refunds for each row
  execute function dodo_internal.payment_changed();
create trigger dodo_settle_packs after insert or update or delete on public.disputes for each row
  execute function dodo_internal.payment_changed();

create function dodo_internal.pack_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  payment text;
begin
  for payment in
    select payment_id from public.payments p
    where product_cart @> jsonb_build_array(jsonb_build_object('product_id', new.product_id))
      and coalesce(created_at, event_at) >= coalesce(new.since, '-infinity')
      and not exists (
        select from public.pack_grants g where (g.payment_id, g.product_id, g.meter) = (p.payment_id, new.product_id, new.meter))
  loop
    call dodo_internal.settle_packs(payment);
  end loop;
  return null;
end $$;

create trigger dodo_take_turn before insert or update on public.packs execute function dodo_internal.take_turn();
create trigger dodo_grant_for_the_past after insert or update on public.packs for each row
  execute function dodo_internal.pack_changed();

create function public.billing_prune_ledger(cutoff timestamptz) returns bigint
language sql security definer set search_path = '' as $$
  with deleted as (
    delete from public.ledger_entries where ctid = any (array(
      select ctid from public.ledger_entries
      where kind = 'spend' and created_at < least(cutoff, now() - interval '32 days') limit 20000))
    returning 1)
  select count(*) from deleted
$$;

revoke all on function public.billing_prune_ledger from public, anon, authenticated;
grant execute on function public.billing_prune_ledger to service_role;

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
