-- An allowance that is given for each seat.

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
