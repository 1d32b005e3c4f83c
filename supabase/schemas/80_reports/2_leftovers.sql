-- What an erasure leaves, and why.

-- Subscriptions of other users that an erased user's card goes on paying for.
create view dodo_internal.erased_payers as
select distinct t.user_id, s.subscription_id from dodo_internal.erased_users e
cross join lateral (select * from dodo_internal.user_customers t where t.user_id = e.user_id offset 0) t
join public.subscriptions s on s.customer_id = t.customer_id
where s.user_id <> t.user_id and not s.is_erased and s.status = any (dodo_internal.statuses('open')) and s.cancel_at_next_billing_date is not true
  and exists (select from public.subscription_access a where a.subscription_id = s.subscription_id)
  and not exists (select from public.users u where (u.supabase_user_id, u.dodo_customer_id) = (s.user_id, s.customer_id))
  -- With no link at all, the card is of whoever the subscription was moved from.
  and (t.tie = 'link' or s.overruled_user_id = t.user_id
    and not exists (select from dodo_internal.user_customers o where o.customer_id = s.customer_id and o.tie = 'link'));

create function public.billing_erasure_report(who text) returns json
language plpgsql stable security definer set search_path = '' set jit = off as $$
#variable_conflict use_variable
declare
  own text[] := array(select json_array_elements_text(public.billing_erasure_scope(who) -> 'own_customer_ids'));
begin
  return json_build_object(
    'is_known', dodo_internal.is_known_user(who) or exists (select from dodo_internal.logins(array[who], '{}'))
      or exists (select from dodo_internal.members_of(array[who])) or exists (select from dodo_internal.team_addresses where user_id = who),
    'left', array(
      select json_build_object('id', customer, 'why', case
        when dodo_internal.is_erased_customer(customer, who) then 'another app''s subscription still bills this customer at Dodo'
        when exists (select from dodo_internal.user_customers where customer_id = customer and tie = 'link') then 'this customer is another user''s'
        else 'this customer has purchases that are not theirs, and may still be billed. If it is their customer, run `link USER CUSTOMER_ID --force`, which erases it and cancels their subscriptions on it' end)
      from unnest(dodo_internal.customers_of(who)) customer where customer <> all (own)
      union all
      select json_build_object('id', subscription_id, 'why', 'it is another user''s now, but the erased user''s card still pays for it. Cancel it in Dodo''s dashboard')
      from dodo_internal.erased_payers where user_id = who
      union all
      select json_build_object('id', id, 'why', 'it is another user''s purchase, and keeps the name and e-mail address of the erased user, who paid')
      from dodo_internal.purchases where customer_id = any (own) and not is_erased
      union all
      select json_build_object('id', customer_id, 'why', 'this customer of ' || owner_id || ' still has the user''s e-mail address. Ask a manager to change it')
      from dodo_internal.borrowed_addresses where user_id = who));
end $$;

revoke all on function public.billing_erasure_report from public, anon, authenticated;
grant execute on function public.billing_erasure_report to service_role;
