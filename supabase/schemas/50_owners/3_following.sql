-- Owners follow a change of link, parent or erasure, in the statement that makes it.

create function dodo_internal.has_stale_owner(purchase anyelement, parent_id text) returns boolean
language plpgsql stable cost 1000 set search_path = '' as $$
declare
  chosen record := dodo_internal.owner_of(purchase, parent_id);
begin
  return (chosen.owner, chosen.user_id, chosen.is_erased)
    is distinct from (coalesce(purchase.user_id, purchase.departed_user_id), purchase.user_id, purchase.is_erased);
end $$;

-- Writes the purchases on these customers whose stored owner is out of date. The merge fills in `user_id`.
create procedure dodo_internal.store_owners(customer_ids text[])
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  update public.subscriptions s set is_erased = (dodo_internal.owner_of(s.*, null)).is_erased
  where s.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(s.*, null);
  update public.payments p set is_erased = (dodo_internal.owner_of(p.*, p.subscription_id)).is_erased
  where p.customer_id = any (customer_ids) and dodo_internal.has_stale_owner(p.*, p.subscription_id);
end $$;

create procedure dodo_internal.derive_owners(customer_ids text[])
language plpgsql set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  call dodo_internal.store_owners(customer_ids);
  call dodo_internal.blank_around(customer_ids);
end $$;

-- Payments that came before their subscription get its owner, and may have been undone already.
create function dodo_internal.subscriptions_arrived() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  early text[] := dodo_internal.payments_of(array(select subscription_id from new_rows));
  paid public.payments;
  customer_ids text[];
begin
  if early <> '{}' then
    for paid in select * from public.payments where payment_id = any (early) loop
      call dodo_internal.review_subscriptions(paid);
      customer_ids := customer_ids || paid.customer_id;
    end loop;
    call dodo_internal.derive_owners(customer_ids);
  end if;
  return null;
end $$;

create trigger dodo_arrived after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.subscriptions_arrived();

create function dodo_internal.claim_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  customer_ids text[] := new.customer_id || array(select customer_id from public.payments where subscription_id = new.subscription_id);
begin
  call dodo_internal.derive_owners(customer_ids);
  return null;
end $$;

create trigger dodo_claimed_anew after update on public.subscriptions for each row
  when ((new.user_id, new.departed_user_id, new.claimed_user_id, new.assigned_user_id, new.overruled_user_id)
    is distinct from (old.user_id, old.departed_user_id, old.claimed_user_id, old.assigned_user_id, old.overruled_user_id))
  execute function dodo_internal.claim_changed();

create function dodo_internal.links_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  user_ids text[];
  customer_ids text[];
begin
  if tg_op = 'INSERT' then
    select array_agg(id), array_agg(customer) into user_ids, customer_ids from (
      select supabase_user_id, dodo_customer_id from new_rows where dodo_customer_id is not null
      union all
      -- Who comes back gets back what they left.
      select n.supabase_user_id, unnest(dodo_internal.customers_of(n.supabase_user_id)) from new_rows n
      where exists (select from dodo_internal.ended_links l where l.user_id = n.supabase_user_id and l.why = 'deleted')
    ) tied (id, customer);
  else
    user_ids := array[new.supabase_user_id];
    customer_ids := array[old.dodo_customer_id, new.dodo_customer_id];
  end if;
  if user_ids is not null then
    update dodo_internal.ended_links l set passed_to = u.supabase_user_id from public.users u
    where l.customer_id = any (array_remove(customer_ids, '')) and l.passed_to is null
      and u.dodo_customer_id = l.customer_id and u.supabase_user_id <> l.user_id;
    call dodo_internal.derive_owners(customer_ids);
    call dodo_internal.choose_current_subscription(user_ids);
  end if;
  return null;
end $$;

create trigger dodo_linked after insert on public.users
  referencing new table as new_rows execute function dodo_internal.links_changed();
create trigger dodo_linked_anew after update of dodo_customer_id, deleted_at or delete on public.users for each row
  execute function dodo_internal.links_changed();

create function dodo_internal.link_ends() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.ended_links
  values (old.supabase_user_id, coalesce(old.dodo_customer_id, ''), case when tg_op = 'DELETE' then 'deleted' else 'replaced' end)
  on conflict (user_id, customer_id, why) do update set ended_at = now(), passed_to = null;
  return coalesce(new, old);
end $$;

create trigger dodo_link_deleted before delete on public.users for each row execute function dodo_internal.link_ends();
create trigger dodo_link_replaced before update of dodo_customer_id on public.users for each row
  when (old.dodo_customer_id <> '' and new.dodo_customer_id is distinct from old.dodo_customer_id) execute function dodo_internal.link_ends();

-- A claim or an assignment that is newer than the deletion gives a user their row back.
create function dodo_internal.owner_returns() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if (new.claimed_at, new.assigned_at) is distinct from (old.claimed_at, old.assigned_at)
    and greatest(new.claimed_at, new.assigned_at)
      >= (select max(ended_at) from dodo_internal.ended_links where user_id = new.departed_user_id and why = 'deleted')
  then
    insert into public.users (supabase_user_id) values (new.departed_user_id) on conflict do nothing;
  end if;
  return null;
end $$;

create trigger dodo_returns after insert or update on public.subscriptions for each row
  when (new.departed_user_id is not null and not new.is_erased) execute function dodo_internal.owner_returns();
create trigger dodo_returns after insert or update on public.payments for each row
  when (new.departed_user_id is not null and not new.is_erased) execute function dodo_internal.owner_returns();
