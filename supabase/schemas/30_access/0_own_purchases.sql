-- Which purchases a signed-in user may read.

-- Whether a purchase names its owner in its metadata, on a customer that is another user's. Dodo finds a
-- customer by whatever address a buyer types, so such a row has that user's name and phone number.
create function dodo_internal.is_gift(owner text, customer text, claimed_by text, parent_id text) returns boolean
language plpgsql stable security definer cost 1000 set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  return ($1 in ($3, (select s.claimed_user_id from public.subscriptions s where s.subscription_id = $4))) is true
    and (select bool_and(user_id <> $1) from dodo_internal.user_customers where customer_id = $2 and tie = 'link') is true;
end $$;

grant execute on function dodo_internal.is_gift to authenticated, service_role;

create policy dodo_read_own on public.subscriptions for select to authenticated
  using (user_id = (select dodo_internal.caller_id()) and not dodo_internal.is_gift(user_id, customer_id, claimed_user_id, null));

create policy dodo_read_own on public.payments for select to authenticated
  using (user_id = (select dodo_internal.caller_id()) and not dodo_internal.is_gift(user_id, customer_id, claimed_user_id, subscription_id));

create policy dodo_read_own on public.refunds for select to authenticated
  using (payment_id = any (array(
    select p.payment_id from public.payments p where p.user_id = (select dodo_internal.caller_id()))));

create policy dodo_read_own on public.disputes for select to authenticated
  using (payment_id = any (array(
    select p.payment_id from public.payments p where p.user_id = (select dodo_internal.caller_id()))));

-- Whether only metadata gives a team this subscription or payment, on a customer that is not the team's. Anyone
-- can type a team's id into a payment link. That may give the team a tier, but must never get in its way.
create function dodo_internal.is_strangers(owner text, subscription text, payment text) returns boolean
language plpgsql stable security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  return starts_with($1, 'team:') and exists (
    select from (
      select s.customer_id, s.assigned_user_id from public.subscriptions s where s.subscription_id = $2
      union all select p.customer_id, p.assigned_user_id from public.payments p where p.payment_id = $3) bought
    where bought.assigned_user_id is distinct from $1
      and not exists (select from dodo_internal.user_customers t where t.user_id = $1 and t.customer_id = bought.customer_id and t.tie = 'link'));
end $$;

grant execute on function dodo_internal.is_strangers to service_role;
