-- An app: tables with a gate and without, its own counter, and a user who has spent much.

create table open as select supabase_user_id as owner from users;
create table gated as table open;
create index on open (owner);
create index on gated (owner);
alter table open enable row level security;
alter table gated enable row level security;
grant select on open, gated to authenticated;
create policy own on open using (owner = (select current_setting('request.jwt.claims')::jsonb ->> 'sub'));
create policy own on gated using (owner = (select current_setting('request.jwt.claims')::jsonb ->> 'sub') and (select has_tier('pro')));

create table closed as table open;
create index on closed (owner);
alter table closed enable row level security;
grant select on closed to authenticated;
-- The users who pass are those without the tier, so that each read returns a row here too.
create policy own on closed using (owner = (select current_setting('request.jwt.claims')::jsonb ->> 'sub') and not (select has_tier('team')));

create table wallets as select owner, 1000000 as credits from open;
alter table wallets add primary key (owner);
grant select, update on wallets to service_role;
create function take_credit(who text) returns integer language plpgsql as $$
declare
  remaining integer;
begin
  update wallets set credits = credits - 1 where owner = who returning credits into remaining;
  return remaining;
end $$;

insert into allowances values ('pro', 'calls', 1000000000, 'month');
insert into ledger_entries (user_id, key, kind, meter, amount, from_allowance, period)
select :veteran, n, 'spend', 'calls', 1, 1, 'month' from generate_series(1, 100000) n;

analyze;
notify pgrst, 'reload schema';
