-- An app with teams, set up as docs/teams.md says: one table behind membership, and one behind the team's tier.
set session_replication_role = replica;
create table organizations as select md5(supabase_user_id)::uuid as id, 'A team' as name, supabase_user_id::uuid as founder from users;
alter table organizations add primary key (id);
create table memberships as select id as organization_id, founder as user_id, 'owner' as role from organizations;
alter table memberships add primary key (organization_id, user_id);
create index on memberships (user_id);
create index on memberships ((organization_id::text));
create index on memberships ((user_id::text));
create or replace view billing_team_members with (security_invoker) as
select m.organization_id::text as team_id, m.user_id::text as user_id, m.role = 'owner' as can_manage, o.name as team_name
from memberships m join organizations o on o.id = m.organization_id;

update subscriptions set user_id = 'team:' || md5(user_id)::uuid;
update payments set user_id = 'team:' || md5(user_id)::uuid;
update users set supabase_user_id = 'team:' || md5(supabase_user_id)::uuid;
reset session_replication_role;

create table projects as select id as team_id from organizations;
create table paid_projects as table projects;
create index on projects (team_id);
create index on paid_projects (team_id);
alter table projects enable row level security;
alter table paid_projects enable row level security;
grant select on projects, paid_projects, memberships to authenticated;
grant select on organizations, memberships to postgres;
create policy own on projects using (team_id = any (array(
  select organization_id from memberships where user_id = (select (current_setting('request.jwt.claims')::jsonb ->> 'sub')::uuid))));
create policy own on paid_projects using (team_id = any ((select billing_teams_with_tier('pro'))::uuid[]));

analyze;
notify pgrst, 'reload schema';
