-- Which users a customer has something to do with, and so whether it is erased.

create view dodo_internal.erased_users as
select user_id from public.erasures where erased_at is not null;

-- Of a purchase that failed or was abandoned. If it names nobody, it goes with its customer.
create function dodo_internal.is_attempt(status text) returns boolean
language sql immutable set search_path = ''
return (status = 'failed' or starts_with(status, 'requires_')) is true;

create view dodo_internal.purchases as
select subscription_id as id, customer_id, user_id, departed_user_id, overruled_user_id, is_erased, status from public.subscriptions
union all
select payment_id, customer_id, user_id, departed_user_id, overruled_user_id, is_erased, status from public.payments;

-- The `tie` is `link` if the user is linked to the customer or was the last to be, `purchase` if they own
-- something on it or our checkout made it for them, and `past` if what they had there is another's now.
create view dodo_internal.user_customers (user_id, customer_id, tie) as
select supabase_user_id, dodo_customer_id, 'link'::text from public.users where dodo_customer_id <> ''
union all
select l.user_id, l.customer_id, case
  -- A replaced link to a customer that has another user's purchases and none of this user's was a mistake.
  when l.passed_to is not null or l.why = 'replaced' and (
    select bool_and(coalesce(p.user_id, p.departed_user_id) <> l.user_id)
    from dodo_internal.purchases p where p.customer_id = l.customer_id and not dodo_internal.is_attempt(p.status)) then 'past'
  else 'link' end
from dodo_internal.ended_links l where l.customer_id <> ''
union all select claimed_user_id, dodo_customer_id, 'purchase' from public.customers where claimed_user_id is not null
union all select user_id, customer_id, 'purchase' from dodo_internal.purchases where user_id is not null
union all select departed_user_id, customer_id, 'purchase' from dodo_internal.purchases where departed_user_id is not null
union all select overruled_user_id, customer_id, 'past' from dodo_internal.purchases where overruled_user_id is not null;

create function dodo_internal.customers_of(who text) returns text[]
language plpgsql stable set search_path = '' as $$
begin
  return array(select distinct customer_id from dodo_internal.user_customers where user_id = $1 and customer_id <> '' order by 1);
end $$;

-- A customer belongs to the users with a link. With no link it is erased only if everything on it is: metadata
-- hands over one purchase, and no customer. Null if nothing tells. The user `also` counts as erased already.
create function dodo_internal.is_erased_customer(customer text, also text default null) returns boolean
language plpgsql stable set search_path = '' as $$
begin
  return (
    select bool_and(is_erased) from (
      select tie, (user_id = $2 or exists (select from dodo_internal.erased_users e where e.user_id = t.user_id)) is true
      from dodo_internal.user_customers t where customer_id = $1 and tie <> 'past'
      union all
      select 'purchase', is_erased from dodo_internal.purchases
      where customer_id = $1 and coalesce(user_id, departed_user_id) is null and not dodo_internal.is_attempt(status)
    ) votes (tie, is_erased) group by tie order by tie <> 'link' limit 1);
end $$;
