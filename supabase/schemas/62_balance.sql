-- How a user's meter stands now.

-- A null `allowance` is unlimited, and a null `period` means that their tier has none. `totals`
-- comes back with the count for today's window.
create function dodo_internal.balance(inout totals dodo_internal.meters,
  out allowance bigint, out period text, out resets_at timestamptz, out used numeric, out credits numeric, out remaining numeric)
language plpgsql stable set search_path = '' as $$
declare
  winner public.active_grants;
  counted record;
  starts timestamptz[];
begin
  select * into winner from dodo_internal.winning_grants g where g.user_id = totals.user_id;
  select case when a.meter is null then 0 else a.amount end, a.period,
    (select coalesce(sum(c.left_over), 0) from dodo_internal.credits c where c.user_id = totals.user_id and c.meter = totals.meter)
  into allowance, period, credits
  from (select coalesce(winner.tier, (select free_tier from public.billing_settings where id))) own (tier)
  left join public.allowances a on a.tier = own.tier and a.meter = totals.meter;

  if period <> 'once' then
    counted := dodo_internal.current_window(period, winner);
    resets_at := counted.resets_at;
    if (counted.starts_at, counted.carried_from, counted.carried_shares)
      is distinct from (totals.counted_from, totals.carried_from, totals.carried_shares)
    then
      totals := (totals.user_id, totals.meter, counted.starts_at, counted.carried_from, counted.carried_shares, 0::numeric, totals.used_once);
      starts := counted.starts_at || counted.carried_from;
      for place in reverse cardinality(starts)..1 loop
        select ceil(totals.used * coalesce(totals.carried_shares[place], 0)) + coalesce(sum(e.from_allowance), 0) into totals.used
        from public.ledger_entries e
        where e.user_id = totals.user_id and e.meter = totals.meter and e.from_allowance > 0
          and e.created_at >= starts[place] and e.created_at < coalesce(starts[place - 1], 'infinity');
      end loop;
    end if;
    used := totals.used;
  else
    totals.counted_from := null;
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
