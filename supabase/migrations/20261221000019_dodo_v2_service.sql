-- What the service and its commands call. The version goes last, since it tells them that all is in place.

-- Takes the customer from whoever had it, with their purchases on it.
create function public.billing_link(user_id text, customer_id text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_column
declare
  heir text := user_id;
  customer text := customer_id;
  others text[];
begin
  insert into public.users (supabase_user_id, dodo_customer_id) values (heir, customer)
  on conflict (supabase_user_id) do update set dodo_customer_id = customer, updated_at = now();
  others := array(select supabase_user_id from public.users where dodo_customer_id = customer and supabase_user_id <> heir);

  update dodo_internal.handovers set to_user_id = heir where customer_id = customer and to_user_id = any (others);
  insert into dodo_internal.handovers select customer, unnest(others), heir
  on conflict (customer_id, from_user_id) do update set to_user_id = heir, handed_at = now();
  update public.users set dodo_customer_id = null, updated_at = now() where supabase_user_id = any (others);
  update public.subscriptions set assigned_user_id = case when assigned_user_id = any (others) then heir else assigned_user_id end
  where customer_id = customer and user_id = any (others);
  update public.payments set assigned_user_id = case when assigned_user_id = any (others) then heir else assigned_user_id end
  where customer_id = customer and user_id = any (others);
end $$;

revoke all on function public.billing_link from public, anon, authenticated;
grant execute on function public.billing_link to service_role;

-- Before tax, in the currency's smallest unit. Trials and on-demand subscriptions have no recurring charge yet.
create or replace view public.monthly_recurring_revenue with (security_invoker) as
select currency, count(*) as subscriptions,
       round(sum(recurring_pre_tax_amount::numeric * per_year / 12 / greatest(payment_frequency_count, 1)))::bigint as mrr
from public.subscription_access
join (values ('day', 365), ('week', 52), ('month', 12), ('year', 1)) cycles (name, per_year)
  on cycles.name = payment_frequency_interval
where status = 'active' and grants_access and on_demand is not true and coalesce(trial_ends_at <= now(), true)
group by currency;

-- A change that the service depends on raises this.
create or replace function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 2;

notify pgrst, 'reload schema';
