-- What the operator may want to act on.

create view dodo_internal.attention (kind, user_id, id, customer_id, amount, currency, at, detail) as
select case when needs_payment then 'failing' when cancel_at_next_billing_date then 'cancels' else 'trials' end,
  user_id, subscription_id, customer_id,
  -- A cancelled trial takes no money with it.
  case when (cancel_at_next_billing_date and trial_ends_at > now()) is not true then recurring_pre_tax_amount end, currency, coalesce(access_ends_at, case when not needs_payment then trial_ends_at end), tier
from public.subscription_access
where subscription_id in (
  select subscription_id from public.subscriptions
  -- A hold that nobody has paid for two months is over.
  where status = any (dodo_internal.statuses('hold')) and hold_cause is distinct from 'purchase' and coalesce(on_hold_since, now()) > now() - interval '60 days'
    or (cancel_at_next_billing_date or trial_period_days > 0) and least(next_billing_date, case when trial_until > now() then trial_until end) < now() + interval '7 days'
      and (cancel_at_next_billing_date or trial_until > now()))
  and case when needs_payment then is_open else grants_access end
union all
select 'disputes', p.user_id, d.dispute_id, p.customer_id, coalesce(d.amount, p.total_amount), coalesce(d.currency, p.currency), d.created_at, null
from public.disputes d left join public.payments p on p.payment_id = d.payment_id
where d.dispute_status <> all (dodo_internal.statuses('charged back') || '{dispute_won, dispute_cancelled}')
  and (p.payment_id is null or exists (select from dodo_internal.sales s where s.payment_id = d.payment_id))
union all
select 'unowned', null, id, customer_id, amount, currency, created_at, null from dodo_internal.unowned_purchases
union all
select 'events', (select min(t.user_id) from dodo_internal.user_customers t where t.customer_id = e.customer_id and t.tie <> 'past'),
  webhook_id, customer_id, null, null, created_at, event_type || coalesce(': ' || error_message, '') from dodo_internal.failed_events e
union all
select 'notices', user_id, id::text, null, null, null, created_at, error_message from dodo_internal.unsent_notices where state = 'given up';

-- For each kind: how many there are, their sum in each currency, and the 25 that are most pressing.
create function public.billing_console_attention() returns json
language sql stable security definer set search_path = '' set jit = off set work_mem = '64MB' set statement_timeout = '14s' as $$
  with everything as materialized (
    select *, row_number() over (partition by kind order by abs(date_part('epoch', now()) - date_part('epoch', at)), id) as place from dodo_internal.attention
  )
  select json_build_object(
    'people', dodo_internal.people(array(select user_id from everything where place <= 25)),
    'kinds', (select coalesce(json_object_agg(k.kind, json_build_object(
      'count', k.count,
      'totals', array(
        select json_build_object('currency', currency, 'amount', sum(amount)) from everything e
        where e.kind = k.kind and amount is not null group by currency order by sum(amount) desc),
      'items', array(
        select to_jsonb(e) || jsonb_build_object('email', (select c.email from public.customers c where c.dodo_customer_id = e.customer_id))
        from everything e where e.kind = k.kind and place <= 25 order by place))), '{}')
      from (select kind, count(*) from everything group by kind) k))
$$;

revoke all on function public.billing_console_attention from public, anon, authenticated;
grant execute on function public.billing_console_attention to service_role;
