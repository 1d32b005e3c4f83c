-- A change that the service depends on raises this.
create function public.billing_schema_version() returns integer
language sql stable set search_path = ''
return 4;

revoke all on function public.billing_schema_version from public, anon, authenticated;
grant execute on function public.billing_schema_version to service_role;

-- Postgres lets everyone run a new function. Triggers need no such grant.
revoke all on all routines in schema dodo_internal from public;
