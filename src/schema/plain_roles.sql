-- The roles that Supabase provides, for a Postgres behind its own PostgREST.
-- PostgREST logs in as `authenticator`: give that role a password afterwards.
do $$
declare
  api_role text;
begin
  if to_regrole('authenticator') is null then
    create role authenticator login noinherit;
    alter role authenticator set statement_timeout = '8s';
  end if;
  foreach api_role in array array['anon', 'authenticated', 'service_role'] loop
    if to_regrole(api_role) is null then
      execute format('create role %I nologin noinherit', api_role);
    end if;
    if not pg_has_role('authenticator', api_role, 'member') then
      execute format('grant %I to authenticator', api_role);
    end if;
  end loop;
end $$;
