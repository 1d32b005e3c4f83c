-- Who has which tier, defined once.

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
create view public.active_grants with (security_invoker) as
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

call dodo_internal.lock_down('public.active_grants');

-- The one grant that gives a user their tier and their usage windows. Within a rank, a trial comes
-- last, so that starting one refills nothing, then one in a hold; and a subscription that is paid up comes first.
create view dodo_internal.winning_grants with (security_invoker) as
select distinct on (user_id) * from public.active_grants
order by user_id, rank desc, starts_with(user_id, 'team:') and dodo_internal.is_strangers(user_id, subscription_id, payment_id),
         (trial_ends_at > now()) is true, needs_payment, subscription_id is null,
         created_at desc nulls last, subscription_id, tier;

grant select on dodo_internal.winning_grants to service_role;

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
create function public.billing_access(user_ids text[])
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
