create schema auth;
create table auth.users (id uuid primary key, email text, deleted_at timestamptz, email_confirmed_at timestamptz);
insert into auth.users select supabase_user_id::uuid, supabase_user_id || '@example.com', null, now() from users;
grant usage on schema auth to postgres;
grant select on auth.users to postgres;
