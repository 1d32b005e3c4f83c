-- What `doctor` checks of teams.

create function dodo_internal.team_findings() returns table (finding text, example text, user_id text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_column
begin
  -- As text, so that every column is worked out.
  perform max(m::text) from (select * from public.billing_team_members limit 1000) m;
  return query
  with paying as materialized (
    select a.user_id,
      (array_agg(case when l.is_per_seat then a.quantity end order by a.rank desc, l.is_per_seat is true, a.quantity desc) filter (where a.grants_access))[1] as bought
    from public.subscription_access a
    left join public.plans l on l.product_id = a.product_id
    where a.user_id = any (array(select u.supabase_user_id from public.users u where starts_with(u.supabase_user_id, 'team:'))) and a.is_open group by 1
  ), counted as (
    select p.*, coalesce(m.members, 0) as members from paying p
    left join (select 'team:' || team_id, count(distinct user_id) from public.billing_team_members group by team_id) m (owner_id, members) on m.owner_id = p.user_id
  )
  select 'empty_teams', user_id, user_id from counted where members = 0
  union all
  -- Also where the best plan sets no limit, as one from a payment link does not: the operator should know if it pays for too few.
  select 'overfull_teams', format('%s has %s members and %s %s', user_id, members, bought, case bought when 1 then 'seat' else 'seats' end), user_id from counted c
  where case when members > bought then not exists (select from public.active_grants g where g.user_id = c.user_id
    and g.subscription_id is null and g.rank >= (select max(a.rank) from public.subscription_access a where a.user_id = c.user_id and a.grants_access)) end
  union all
  select 'owed_changes', s.subscription_id, s.user_id from dodo_internal.errands e join public.subscriptions s on s.subscription_id = e.id
  where e.kind = 'reschedule' and s.owed_change is not null and s.scheduled_change is null
  union all
  select 'borrowed_addresses', owner_id || ' has that of ' || b.user_id, owner_id from dodo_internal.borrowed_addresses b
  where exists (select from dodo_internal.erased_users e where e.user_id = b.user_id)
    or not exists (select from public.billing_team_members m where m.team_id = substr(b.owner_id, 6) and m.user_id = b.user_id);
exception when others then
  return query select 'broken_team_view', sqlerrm, null::text;
end $$;
