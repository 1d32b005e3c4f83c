-- The roles of a Supabase project, with its limits. As there, migrations run as a `postgres` that
-- is no superuser.
create role postgres login createrole createdb bypassrls password :'password';
create role authenticator login noinherit password :'password';
create role supabase_auth_admin noinherit;
create role anon noinherit role authenticator, postgres;
create role authenticated noinherit role authenticator, postgres;
create role service_role noinherit bypassrls role authenticator, postgres;

alter role authenticator set statement_timeout = '8s';
alter role authenticator set lock_timeout = '8s';
alter role anon set statement_timeout = '3s';

alter database postgres owner to postgres;
