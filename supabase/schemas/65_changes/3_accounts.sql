-- How accounts stand right now, and what there is to tell about them.

-- `due_at` is when the clock alone next changes something.
create function dodo_internal.accounts_now(user_ids text[]) returns table (
  user_id text, tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz,
  has_had_something boolean, due_at timestamptz)
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select a.user_id, a.tier, a.active, (a.subscription ->> 'needs_payment' = 'true') is true, (a.subscription ->> 'will_renew' = 'true') is true,
    case when a.active then nullif(granted.tier_ends_at, 'infinity') else (a.subscription ->> 'access_ends_at')::timestamptz end,
    a.active or exists (select from public.subscriptions s where s.user_id = a.user_id and s.status not in ('pending', 'failed'))
      or exists (select from public.payments p where p.user_id = a.user_id and p.status = 'succeeded')
      or exists (select from public.manual_grants g where g.user_id = a.user_id),
    nullif(granted.due_at, 'infinity')
  from public.billing_access($1) a
  cross join lateral (
    select max(coalesce(g.ends_at, 'infinity')) filter (where g.tier = a.tier) as tier_ends_at,
      least(min(g.ends_at), min(g.trial_ends_at - interval '72 hours') filter (where g.trial_ends_at - interval '72 hours' > now())) as due_at
    from public.active_grants g where g.user_id = a.user_id
  ) granted;
end $$;

create view dodo_internal.ending_trials as
select user_id, subscription_id, trial_ends_at from public.subscription_access
where status = 'active' and grants_access and not cancel_at_next_billing_date and trial_ends_at - interval '72 hours' <= now() and trial_ends_at > now();

-- Each of these gives changes as `{type, …}`, and marks them as told.

-- Turns how each write left a subscription into what began or ended.
create function dodo_internal.subscription_news(who text, noted dodo_internal.reviews[]) returns setof jsonb
language plpgsql set search_path = '' as $$
declare
  state record;
begin
  for state in
    select r.subscription_id, told.* from unnest(noted) r, lateral (
      values (r.is_failing, 'payment.needed', 'payment.recovered'), (r.is_cancelling, 'cancel.scheduled', 'cancel.withdrawn')
    ) told (holds, began, ended)
    -- Not one that has changed hands since, and not another app's.
    where told.holds is not null and r.subscription_id = any (array(select a.subscription_id from public.subscription_access a where a.user_id = who))
    order by r.id, told.began desc
  loop
    if state.holds then
      insert into dodo_internal.announced values (state.subscription_id, state.began) on conflict do nothing;
    else
      delete from dodo_internal.announced where subscription_id = state.subscription_id and type = state.began;
    end if;
    if found then
      return next jsonb_build_object('type', case when state.holds then state.began else state.ended end, 'subscription_id', state.subscription_id);
    end if;
  end loop;

  for state in select * from dodo_internal.ending_trials where user_id = who loop
    insert into dodo_internal.announced values (state.subscription_id, 'trial.ending') on conflict do nothing;
    if found then
      return next jsonb_build_object('type', 'trial.ending', 'subscription_id', state.subscription_id, 'trial_ends_at', state.trial_ends_at);
    end if;
  end loop;
end $$;

-- `since` keeps a payment quiet that found its owner only days later.
create function dodo_internal.money_news(who text, since timestamptz) returns setof jsonb
language plpgsql set search_path = '' as $$
begin
  return query
  with told as (
    update dodo_internal.money_moves m set is_announced = true from public.payments p
    where p.user_id = $1 and m.payment_id = p.payment_id and not m.is_announced and m.happened_at > $2
      and p.status = 'succeeded' and p.total_amount > 0 and not dodo_internal.is_card_check(p.*)
      -- With no unmapped_tier, other apps sell from the same Dodo account.
      and ((select unmapped_tier is not null from public.billing_settings b where b.id)
        or exists (select from public.subscription_access a where a.user_id = $1 and (a.subscription_id = p.subscription_id or p.subscription_ids ? a.subscription_id))
        or exists (select from dodo_internal.sold_products s where p.product_cart @> jsonb_build_array(jsonb_build_object('product_id', s.product_id))))
    returning m.source, m.id, m.happened_at, p.payment_id, p.subscription_id, p.total_amount, p.currency
  )
  select jsonb_build_object('payment_id', t.payment_id, 'subscription_id', t.subscription_id) || case t.source
    when 'payments' then jsonb_build_object('type', 'payment.succeeded', 'amount', t.total_amount, 'currency', t.currency)
    when 'refunds' then (
      select jsonb_build_object('type', 'payment.reversed', 'refund_id', t.id, 'currency', coalesce(r.currency, t.currency),
        'amount', coalesce(r.amount, case when r.is_partial is not true then t.total_amount end))
      from public.refunds r where r.refund_id = t.id)
    else (
      select jsonb_build_object('type', 'payment.reversed', 'dispute_id', t.id, 'amount', coalesce(d.amount, t.total_amount),
        'currency', coalesce(case when d.amount is not null then d.currency end, t.currency))
      from public.disputes d where d.dispute_id = t.id) end
  from told t order by t.source <> 'payments', t.happened_at, t.id;
end $$;
