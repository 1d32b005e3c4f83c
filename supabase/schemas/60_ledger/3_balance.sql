-- How a user's meter stands now.

-- Brings a meter up to date with the winning grant and the clock. A null `allowance` is unlimited,
-- and a null `period` means that their tier has none.
create function dodo_internal.recount(inout totals dodo_internal.meters)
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
create function public.billing_usage(user_ids text[])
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

revoke all on function public.billing_usage from public, anon, authenticated;
grant execute on function public.billing_usage to service_role;
