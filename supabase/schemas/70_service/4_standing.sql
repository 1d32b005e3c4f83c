-- All that decides what a user may buy or change, from one snapshot. The rule itself is the service's.

create function public.billing_standing(who text) returns json
language plpgsql stable security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  return json_build_object(
    'is_erased', exists (select from public.erasures where user_id = who),
    'has_departed', exists (select from dodo_internal.ended_links where user_id = who and why = 'deleted')
      and not exists (select from public.users where supabase_user_id = who),
    'customer_id', (select nullif(dodo_customer_id, '') from public.users where supabase_user_id = who),
    'shown_id', (select a.subscription ->> 'subscription_id' from public.billing_access(array[who]) a),
    'subscriptions', array(
      select to_jsonb(a.*) || jsonb_build_object('change_refused_at', s.change_refused_at, 'was_just_cancelled',
        (s.cancel_asked_at > now() - interval '1 minute' and (a.cancel_at_next_billing_date or not a.is_open)) is true,
        'owed_change', s.owed_change, 'declined_at', s.declined_at, 'was_declined', (s.declined_at > greatest(now() - interval '72 hours', s.previous_billing_date)
          and s.declined_payment_method_id is not distinct from s.payment_method_id) is true,
        'tried_tiers', array(
          select l.tier from public.plans l where a.trial_ends_at is not null and l.product_id = any (array(
            select state.product_id from dodo_internal.subscription_states state
            where state.subscription_id = a.subscription_id and state.status = 'active' and state.starts_at < a.trial_ends_at - interval '1 minute'
            union all
            select a.paid_period_products[cardinality(a.paid_period_products)]
            where lower(a.paid_periods[cardinality(a.paid_periods)]) < a.trial_ends_at))))
      from public.subscription_access a join public.subscriptions s using (subscription_id)
      where a.user_id = who and not dodo_internal.is_strangers(who, a.subscription_id, null) order by a.created_at desc nulls last, a.subscription_id),
    'for_life', array(
      select json_build_object('tier', g.tier, 'rank', g.rank, 'customer_id', (select p.customer_id from public.payments p where p.payment_id = g.payment_id))
      from public.active_grants g where g.user_id = who and g.source = 'lifetime' and not dodo_internal.is_strangers(who, null, g.payment_id)),
    'lifetime_ends_subscription', (select b.lifetime_ends_subscription from public.billing_settings b where b.id) is true,
    -- Some cards take two days. An abandoned checkout or 3-D Secure has another status.
    'processing', array(
      select json_build_object('product_ids', h.product_ids, 'subscription_ids', array(
        select named.id from unnest(p.subscription_id || array(select jsonb_path_query(p.subscription_ids, '$[*]') #>> '{}')) named (id)
        -- Not another app's.
        where named.id is not null and (exists (select from public.subscription_access a where a.subscription_id = named.id)
          or not exists (select from public.subscriptions s where s.subscription_id = named.id))))
      from public.payments p join public.payment_history h using (payment_id)
      where p.user_id = who and p.status = 'processing' and not dodo_internal.is_strangers(who, p.subscription_id, p.payment_id)
        and coalesce(p.created_at, p.event_at) > now() - interval '72 hours'),
    'has_stale_prices', exists (select from dodo_internal.sold_products where is_stale),
    'products', array(
      select json_build_object(
        'product_id', known.product_id, 'status', p.status, 'is_recurring', p.is_recurring, 'currency', p.currency,
        'price', round(p.price * (1 - coalesce(p.discount_bps, 0) / 10000.0))::bigint, 'trial_period_days', p.trial_period_days,
        'plan', case when t.name is not null then json_build_object('tier', t.name, 'rank', t.rank) end,
        'is_per_seat', l.is_per_seat is true and p.is_recurring is not false,
        'is_pass', l.valid_for is not null and p.is_recurring is not true,
        'is_retired', exists (select from dodo_internal.sold_products s where s.product_id = known.product_id and s.is_retired),
        'is_pack', exists (select from public.packs k where k.product_id = known.product_id))
      from (select product_id from dodo_internal.sold_products union select product_id from public.subscriptions where user_id = who) known
      left join public.products p using (product_id)
      left join public.plans l using (product_id)
      left join public.tiers t on t.name = l.tier
      order by t.rank, p.price, known.product_id collate "C"));
end $$;

revoke all on function public.billing_standing from public, anon, authenticated;
grant execute on function public.billing_standing to service_role;
