-- What the app's policies and triggers, and the service, ask about teams.

create function dodo_internal.callers_teams_with_tier(tier_name text) returns text[]
language plpgsql stable security definer set search_path = '' set jit = off as $$
declare
  caller constant text := dodo_internal.caller_id();
  team text;
  teams text[] := '{}';
begin
  for team in select m.team_id from public.billing_team_members m where m.user_id = caller loop
    if team <> all (teams) and dodo_internal.owner_has_tier('team:' || team, tier_name) then
      teams := teams || team;
    end if;
  end loop;
  return teams;
end $$;

-- The ids of the caller's teams that have this tier or a higher one.
create function public.billing_teams_with_tier(tier text) returns text[]
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.callers_teams_with_tier(tier);
end $$;

revoke all on function public.billing_teams_with_tier, dodo_internal.callers_teams_with_tier from public;
grant execute on function public.billing_teams_with_tier, dodo_internal.callers_teams_with_tier to anon, authenticated, service_role;

-- Null where there is no limit.
create function public.billing_seats(team_id text) returns integer
language plpgsql stable security definer set search_path = '' set jit = off as $$
begin
  return dodo_internal.seats_of('team:' || $1);
end $$;

-- Null unless the user is a member.
create function public.billing_membership(team text, member text) returns json
language plpgsql stable security definer set search_path = '' set jit = off set lock_timeout = '1s' as $$
begin
  return (
    select json_build_object(
      'can_manage', bool_or(m.can_manage) filter (where m.user_id = $2) is true, 'name', min(m.team_name), 'members', count(distinct m.user_id),
      'is_caller_erased', exists (select from public.erasures e where e.user_id = $2))
    from public.billing_team_members m where m.team_id = $1 having bool_or(m.user_id = $2));
end $$;

-- For reports, which must work while the app's view does not. `owners` are ids such as `team:42`.
create function dodo_internal.members_of(owners text[]) returns table (owner_id text, user_id text, can_manage boolean, team_name text)
language plpgsql stable set search_path = '' set plan_cache_mode = force_custom_plan as $$
declare
  teams constant text[] := array(select substr(id, 6) from unnest($1) id where starts_with(id, 'team:'));
begin
  if teams <> '{}' then
    return query select 'team:' || m.team_id, m.user_id::text, m.can_manage is true, m.team_name::text
    from public.billing_team_members m where m.team_id in (select unnest(teams));
  end if;
exception when others then
  return;
end $$;

revoke all on function public.billing_seats, public.billing_membership from public, anon, authenticated;
grant execute on function public.billing_seats, public.billing_membership to service_role;
