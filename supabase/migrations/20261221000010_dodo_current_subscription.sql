-- Owners and users.current_subscription_id follow every change, in the statement that makes it.

-- Purchases, links and plans take turns, so each writer sees all that came before it and a link
-- cannot miss a webhook. One lock, taken ahead of any row lock, cannot deadlock as a lock for each
-- customer would; the service writes in bulk, so turns are few. Reads never wait for it.
create function dodo_internal.take_turn() returns trigger
language plpgsql set search_path = '' as $$
begin
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal', 0));
  return new;
end $$;

create trigger dodo_take_turn before insert or update or delete on public.subscriptions
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.payments
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.plans
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update on public.tiers
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update on public.billing_settings
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update of dodo_customer_id, deleted_at or delete on public.users
  execute function dodo_internal.take_turn();
-- A sign-up without a customer changes no owner, so it neither waits nor holds anyone up.
create trigger dodo_take_turn_to_link before insert on public.users for each row
  when (new.dodo_customer_id is not null) execute function dodo_internal.take_turn();

create procedure dodo_internal.choose_current_subscription(user_ids text[])
language plpgsql
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  with choice as materialized (
    select changed.id, (
      select s.subscription_id from public.subscription_access s
      where s.user_id = changed.id and s.is_open
      order by s.is_running desc, s.rank desc, s.created_at desc nulls last, s.subscription_id
      limit 1)
    from (select distinct unnest(user_ids)) changed (id)
  )
  update public.users u set current_subscription_id = choice.subscription_id, updated_at = now()
  from choice
  where u.supabase_user_id = choice.id and u.current_subscription_id is distinct from choice.subscription_id;
end $$;

create function dodo_internal.subscriptions_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  owners text[];
begin
  if tg_op <> 'DELETE' then
    owners := array(select user_id from new_rows where user_id is not null);
  end if;
  if tg_op <> 'INSERT' then
    owners := owners || array(select user_id from old_rows where user_id is not null);
  end if;
  if owners <> '{}' then
    call dodo_internal.choose_current_subscription(owners);
  end if;
  return null;
end $$;

create trigger dodo_inserted after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.subscriptions_changed();
create trigger dodo_updated after update on public.subscriptions
  referencing old table as old_rows new table as new_rows execute function dodo_internal.subscriptions_changed();
create trigger dodo_deleted after delete on public.subscriptions
  referencing old table as old_rows execute function dodo_internal.subscriptions_changed();

-- Below, `set user_id = user_id` has merge_purchase work out the owner again.

create function dodo_internal.claim_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if exists (select from public.payments where subscription_id = new.subscription_id) then
    update public.payments set user_id = user_id where subscription_id = new.subscription_id;
  end if;
  return null;
end $$;

create trigger dodo_claimed after insert on public.subscriptions for each row
  when (new.claimed_user_id is not null) execute function dodo_internal.claim_changed();
create trigger dodo_claimed_anew after update on public.subscriptions for each row
  when (new.claimed_user_id is distinct from old.claimed_user_id) execute function dodo_internal.claim_changed();

create function dodo_internal.links_changed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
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

-- Ranks matter only to users who have subscriptions to choose between.
create function dodo_internal.ranks_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  user_ids text[] := array(
    select user_id from public.subscriptions where user_id is not null group by user_id having count(*) > 1);
begin
  call dodo_internal.choose_current_subscription(user_ids);
  return null;
end $$;

create trigger dodo_ranks_changed after insert or update or delete or truncate on public.plans
  execute function dodo_internal.ranks_changed();
create trigger dodo_ranks_changed after update of rank on public.tiers
  execute function dodo_internal.ranks_changed();
create trigger dodo_ranks_changed after update of unmapped_tier on public.billing_settings
  execute function dodo_internal.ranks_changed();
