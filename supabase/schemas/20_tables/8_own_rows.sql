-- A signed-in user reads their own rows and writes none. The policies for purchases are with the rules for owners.

grant select on public.users, public.customers, public.subscriptions, public.payments, public.refunds, public.disputes
  to authenticated;

create policy dodo_read_own on public.users for select to authenticated
  using (supabase_user_id = (select dodo_internal.caller_id()));

create policy dodo_read_own on public.customers for select to authenticated
  using (dodo_customer_id = (
    select u.dodo_customer_id from public.users u where u.supabase_user_id = (select dodo_internal.caller_id())));
