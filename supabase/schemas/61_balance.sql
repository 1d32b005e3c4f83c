-- An allowance follows from the tier and the clock, so nothing grants or resets it.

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

-- How a user's meter stands now. A null `allowance` is unlimited, and a null `period` means that
-- their tier has none.
create function dodo_internal.balance(totals dodo_internal.meters,
  out allowance bigint, out period text, out starts_at timestamptz, out resets_at timestamptz, out used numeric,
  out credits numeric, out remaining numeric)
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
    (select coalesce(sum(c.left_over), 0) from dodo_internal.credits c where c.user_id = totals.user_id and c.meter = totals.meter)
  into allowance, period, credits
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
  remaining := allowance - least(used, allowance) + credits;
end $$;

-- A row for each user and each meter that a table names, or that they have credits on.
create function public.billing_usage(user_ids text[])
returns table (user_id text, meter text, remaining bigint, allowance bigint, used bigint, resets_at timestamptz, credits bigint)
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select asked.id, named.meter, case when b.remaining is not null then least(b.remaining, 9223372036854775807)::bigint end,
         b.allowance, least(b.used, 9223372036854775807)::bigint, b.resets_at, least(b.credits, 9223372036854775807)::bigint
  from (select distinct unnest(user_ids)) asked (id)
  cross join lateral (
    select a.meter from public.allowances a
    union select p.meter from public.packs p
    union select c.meter from dodo_internal.credits c where c.user_id = asked.id and c.left_over > 0
  ) named
  left join dodo_internal.meters m on m.user_id = asked.id and m.meter = named.meter
  cross join dodo_internal.balance(coalesce(m, (asked.id, named.meter, null, null, null, 0, 0)::dodo_internal.meters)) b
  order by 1, 2;
end $$;

revoke all on function public.billing_usage from public, anon, authenticated;
grant execute on function public.billing_usage to service_role;
