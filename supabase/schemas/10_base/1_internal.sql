-- A schema that the API does not expose, and the helpers that every other file uses.
--
-- An app may have added columns of any name to the tables that it had before us. So a function that
-- reads one says `#variable_conflict use_variable`, or goes by `$1`.

create schema dodo_internal;
-- For functions that call others by name. It opens nothing that is not granted too.
grant usage on schema dodo_internal to anon, authenticated, service_role;

-- The signed-in user, from where auth.uid() looks. Text, because third-party auth has ids that are no UUIDs.
create function dodo_internal.caller_id() returns text
language plpgsql stable set search_path = '' as $$
declare
  subject constant text := coalesce(
    nullif(current_setting('request.jwt.claim.sub', true), ''),
    nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub');
begin
  -- Nobody signs in as a team.
  return case when not starts_with(subject, 'team:') then subject end;
end $$;

revoke all on function dodo_internal.caller_id from public, anon, authenticated, service_role;
grant execute on function dodo_internal.caller_id to authenticated;

-- Leaves a table or view to service_role alone, whatever the project grants by default.
create procedure dodo_internal.lock_down(target regclass)
language plpgsql set search_path = '' as $$
begin
  execute format('revoke all on %s from public, anon, authenticated, service_role', target);
  execute format('grant select on %s to service_role', target);
  if (select relkind from pg_class where oid = target) = 'r' then
    execute format('grant insert, update, delete on %s to service_role', target);
    execute format('alter table %s enable row level security', target);
    -- Outside Supabase the role may lack BYPASSRLS, which not every host lets its users give.
    if not (select rolbypassrls from pg_roles where rolname = 'service_role') then
      execute format('create policy dodo_service on %s to service_role using (true)', target);
    end if;
  end if;
end $$;

revoke all on procedure dodo_internal.lock_down from public, anon, authenticated, service_role;
