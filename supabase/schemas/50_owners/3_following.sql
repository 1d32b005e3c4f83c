-- Owners follow a change of link or of parent, in the statement that makes it.
--
-- Below, `set user_id = user_id` has merge_owner work out the owner again.

-- Payments that came before their subscription get its owner, and may have been undone already.
create function dodo_internal.subscriptions_arrived() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  early text[] := dodo_internal.payments_of(array(select subscription_id from new_rows));
begin
  if early <> '{}' then
    update public.payments set user_id = user_id where payment_id = any (early);
  end if;
  return null;
end $$;

create trigger dodo_arrived after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.subscriptions_arrived();

create function dodo_internal.claim_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  if exists (select from public.payments where subscription_id = new.subscription_id) then
    update public.payments set user_id = user_id where subscription_id = new.subscription_id;
  end if;
  return null;
end $$;

create trigger dodo_claimed_anew after update on public.subscriptions for each row
  when ((new.user_id, new.claimed_user_id, new.assigned_user_id, new.overruled_user_id)
    is distinct from (old.user_id, old.claimed_user_id, old.assigned_user_id, old.overruled_user_id))
  execute function dodo_internal.claim_changed();

create function dodo_internal.links_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  user_ids text[];
  customer_ids text[];
begin
  if tg_op = 'INSERT' then
    select array_agg(supabase_user_id), array_agg(dodo_customer_id) into user_ids, customer_ids
    from new_rows where dodo_customer_id is not null;
  else
    user_ids := array[new.supabase_user_id];
    customer_ids := array[old.dodo_customer_id, new.dodo_customer_id];
  end if;
  if user_ids is not null then
    update public.subscriptions set user_id = user_id where customer_id = any (customer_ids) and claimed_user_id is null;
    update public.payments set user_id = user_id where customer_id = any (customer_ids) and claimed_user_id is null;
    call dodo_internal.choose_current_subscription(user_ids);
  end if;
  return null;
end $$;

create trigger dodo_linked after insert on public.users
  referencing new table as new_rows execute function dodo_internal.links_changed();
create trigger dodo_linked_anew after update of dodo_customer_id, deleted_at on public.users for each row
  execute function dodo_internal.links_changed();
