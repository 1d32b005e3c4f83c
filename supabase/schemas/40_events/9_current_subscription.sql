-- users.current_subscription_id follows every change, in the statement that makes it.

create procedure dodo_internal.choose_current_subscription(user_ids text[])
language plpgsql
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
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

-- Ranks matter only to users who have subscriptions to choose between.
create function dodo_internal.ranks_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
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
