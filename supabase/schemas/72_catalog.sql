-- All that `GET /plans` shows, as one value: no row cap cuts it short, and no foreign key of the
-- app's makes it ambiguous.

create function public.billing_catalog() returns json
language sql stable set search_path = ''
return (
  select coalesce(json_agg(json_build_object(
    'name', t.name, 'rank', t.rank, 'features', t.features,
    'product_ids', array(select product_id from public.plans where tier = t.name order by product_id collate "C"))
    order by t.rank, t.name), '[]')
  from public.tiers t);

revoke all on function public.billing_catalog from public, anon, authenticated;
grant execute on function public.billing_catalog to service_role;
