-- The demo's team. Runs once, when the dev database gets teams.
create table dodo_internal.demo_members (team_id, user_id, can_manage, team_name) as
values ('acme', '00000000-0000-4000-8000-000000000001', true, 'Acme'), ('acme', '00000000-0000-4000-8000-000000000002', false, 'Acme');
create or replace view public.billing_team_members as table dodo_internal.demo_members;
update public.plans set is_per_seat = true where product_id = 'pdt_team';
update public.allowances set is_per_seat = true where tier = 'team';
