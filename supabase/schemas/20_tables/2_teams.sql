-- A team is one more owner, whose id in our tables is `team:<team_id>`. The app keeps its own members.

-- The app replaces this with a view over its own tables, so no migration may ever define it again. Only
-- PL/pgSQL functions read it, so that nothing depends on it and its failure is theirs alone.
create view public.billing_team_members with (security_invoker) as
select null::text as team_id, null::text as user_id, null::boolean as can_manage, null::text as team_name where false;

call dodo_internal.lock_down('public.billing_team_members');

-- Whose own e-mail address a team's customer was given, as a digest.
create table dodo_internal.team_addresses (
  owner_id text primary key,
  user_id text not null,
  digest text not null
);
