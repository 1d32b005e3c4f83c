-- Each payment with what was taken back from it.

-- A check of a new card buys nothing, even if it has an amount. Dues that are paid on the same page have a `charge_type`.
create function dodo_internal.is_card_check(p public.payments) returns boolean
language sql immutable set search_path = ''
return p.is_update_payment_method is true and p.charge_type is null;

-- A refund's amount in its payment's currency, or null if that is unknown. Amounts in different currencies are never compared.
create function dodo_internal.refunded_in(currency text, r public.refunds) returns bigint
language sql immutable set search_path = ''
return coalesce(r.converted_amount, case when r.currency is null or upper(r.currency) = upper($1) then r.amount end);

grant execute on function dodo_internal.is_card_check to service_role;
grant execute on function dodo_internal.refunded_in to service_role;

create view public.payment_history with (security_invoker) as
select p.user_id, p.payment_id, p.status, p.subscription_id, p.total_amount, p.tax, p.currency,
       p.payment_method, p.card_network, p.card_last_four, p.invoice_url, p.created_at,
       -- A payment that starts several subscriptions names none of them in subscription_id.
       p.subscription_id is null and coalesce(p.subscription_ids, '[]') = '[]' as is_one_time,
       array(select jsonb_path_query(p.product_cart, '$[*].product_id') #>> '{}') as product_ids,
       refunded.amount as refunded_amount, refund.status as refund_status,
       dispute.dispute_status, coalesce(dispute.charged_back, false) as charged_back,
       -- Null unless all of the money went back.
       case when dispute.charged_back then 'chargeback' when refund.status = 'full' then 'refund' end as undone_by,
       case when dispute.charged_back then dispute.opened_at when refund.status = 'full' then coalesce(refunded.last_at, p.event_at) end as undone_at,
       dodo_internal.is_card_check(p.*) as is_card_check,
       exists (select from public.users u where (u.supabase_user_id, u.dodo_customer_id) = (p.user_id, p.customer_id)) as is_on_own_customer,
       dodo_internal.is_gift(p.user_id, p.customer_id, p.claimed_user_id, p.subscription_id) as is_gift, p.payment_method_type
from public.payments p
cross join lateral (
  select count(*), bool_or(not r.is_partial) as whole, max(coalesce(r.created_at, r.event_at)) as last_at,
         least(coalesce(sum(greatest(dodo_internal.refunded_in(p.currency, r.*), 0)), 0), 9223372036854775807)::bigint as amount
  from public.refunds r where r.payment_id = p.payment_id and r.status = 'succeeded'
) refunded
cross join lateral (
  select case when p.refund_status = 'full' or refunded.whole or nullif(refunded.amount, 0) >= p.total_amount then 'full'
              when p.refund_status = 'partial' or refunded.count > 0 then 'partial' end
) refund (status)
left join lateral (
  select d.dispute_status, d.dispute_status = any (dodo_internal.statuses('charged back')) as charged_back,
         coalesce(d.created_at, d.event_at) as opened_at
  from public.disputes d where d.payment_id = p.payment_id
  order by charged_back desc, d.created_at desc nulls last, d.dispute_id limit 1
) dispute on true;

call dodo_internal.lock_down('public.payment_history');

-- The payments of some subscriptions. One that started several names them only in subscription_ids.
create function dodo_internal.payments_of(subscriptions text[]) returns text[]
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return array(
    select payment_id from public.payments where subscription_id = any ($1)
    union
    select payment_id from public.payments
    where subscription_ids ?| $1 and subscription_ids <> '[]' and (subscription_id is null or subscription_ids -> 1 is not null));
end $$;

grant execute on function dodo_internal.payments_of to service_role;
