-- All that `GET /plans` shows, as one value: no row cap cuts it short, and no foreign key of the
-- app's makes it ambiguous.

-- Each product that the app sells, with what is known of its price.
create view dodo_internal.sold_products as
select sold.product_id, p.status, p.is_recurring, p.price, p.fetched_at, jsonb_build_object(
  'product_id', sold.product_id, 'name', p.name, 'price', p.price, 'currency', p.currency, 'interval', p."interval",
  'interval_count', p.interval_count, 'trial_period_days', p.trial_period_days, 'trial_amount', p.trial_amount,
  'discount_bps', p.discount_bps, 'tax_inclusive', p.tax_inclusive, 'pay_what_you_want', p.pay_what_you_want,
  'is_usage_based', p.is_usage_based, 'varies_by_country', p.varies_by_country,
  'is_per_seat', p.is_recurring is not false and exists (select from public.plans l where l.product_id = sold.product_id and l.is_per_seat),
  'valid_for_seconds', (select extract(epoch from l.valid_for)::bigint from public.plans l where l.product_id = sold.product_id and p.is_recurring is not true)) as shown,
  coalesce(p.fetched_at < now() - interval '1 minute', true) as is_stale,
  sold.is_retired
from (
  select product_id, not bool_and(on_sale) as is_retired
  from (select product_id, on_sale from public.plans union all select product_id, on_sale from public.packs) mapped group by 1
) sold
left join public.products p using (product_id);

create function public.billing_catalog() returns json
language sql stable security definer set search_path = '' set jit = off
return json_build_object(
  'tiers', array(
    select json_build_object(
      'name', t.name, 'rank', t.rank, 'features', t.features, 'is_free', t.name in (select free_tier from public.billing_settings),
      'title', words ->> 'title', 'description', words ->> 'description', 'badge', words ->> 'badge',
      'highlights', array(select jsonb_path_query(words, '$.highlights[*] ? (@.type() == "string")') #>> '{}'),
      'is_listed', coalesce(lower(words ->> 'is_listed') not in ('false', 'no', '0'), true),
      'product_ids', array(select product_id from public.plans where tier = t.name order by product_id collate "C"),
      'products', array(
        select shown from public.plans join dodo_internal.sold_products using (product_id)
        where tier = t.name and status is distinct from 'archived' and not is_retired order by price, product_id collate "C"),
      'allowances', array(
        select json_build_object('meter', meter, 'amount', amount, 'period', period, 'trial_amount', trial_amount, 'is_per_seat', is_per_seat) from public.allowances
        where tier = t.name order by meter))
    -- As JSON, since the app may have had columns of these names first, with other types.
    from public.tiers t, to_jsonb(t.*) words order by t.rank, t.name),
  'packs', array(
    select shown || jsonb_build_object('meter', meter, 'amount', amount, 'valid_for_seconds', extract(epoch from valid_for)::bigint)
    from public.packs join dodo_internal.sold_products using (product_id)
    -- A renewal has no cart, so a recurring product would grant nothing.
    where status is distinct from 'archived' and not is_retired and is_recurring is not true order by price, product_id collate "C", meter),
  -- For the service: what to fetch, and whether it is time to.
  'sold', array(select product_id from dodo_internal.sold_products order by product_id),
  'retired_ids', array(select product_id from dodo_internal.sold_products where is_retired),
  'pack_ids', array(select distinct product_id from public.packs),
  'pass_ids', array(select product_id from public.plans where valid_for is not null),
  'has_one_time', exists (select from dodo_internal.sold_products where not is_recurring) or exists (select from public.packs)
    or exists (select from public.plans where valid_for is not null),
  'is_stale', exists (select from dodo_internal.sold_products where is_stale));

revoke all on function public.billing_catalog from public, anon, authenticated;
grant execute on function public.billing_catalog to service_role;
