-- First switch off the access token hook in Supabase's Auth settings, if you use ours. Otherwise every sign-in will fail.
-- This deletes all billing data, also in tables that were adopted from one of Dodo's samples. Columns that you added
-- to our tables go with them. Export what you need.
-- It removes nothing of your app's: if something of yours depends on ours, it stops, names it and changes nothing.
begin;
set local client_min_messages = warning;

do $$
declare
  home constant oid := to_regnamespace('public');
  helpers constant oid := to_regnamespace('dodo_internal');
  table_names text[];
  function_names text[];
  tables oid[];
  functions oid[];
  -- Lists what is not ours, in words.
  theirs constant text := $query$
    with ours as (select oid from pg_class where oid = any ($1) or relnamespace = $3)
    select array_agg(pg_describe_object(class, id, part)) from (
      select tableoid, oid, 0 from pg_class where relkind in ('r', 'p', 'v', 'm', 'f') and oid not in (table ours)
      union all select 'pg_class'::regclass, attrelid, attnum from pg_attribute join pg_class c on c.oid = attrelid
        where c.relkind in ('r', 'p', 'c') and c.relnamespace <> $3 and attnum > 0 and not attisdropped and attrelid not in (table ours)
      union all select 'pg_class'::regclass, indexrelid, 0 from pg_index where indrelid not in (table ours)
        and indrelid not in (select oid from pg_class where relkind = 't')
      union all select tableoid, oid, 0 from pg_proc where oid <> all ($2) and pronamespace <> $3 and oid >= 16384
      union all select tableoid, oid, 0 from pg_rewrite where rulename <> '_RETURN'
      union all select tableoid, oid, 0 from pg_type where typtype in ('d', 'r') and typnamespace <> $3 and oid >= 16384
      union all select tableoid, oid, 0 from pg_constraint where conrelid not in (table ours)
      union all select tableoid, oid, 0 from pg_attrdef where adrelid not in (table ours)
      union all select tableoid, oid, 0 from pg_policy where polrelid not in (table ours) or polname not like 'dodo\_%'
      union all select tableoid, oid, 0 from pg_trigger where not tgisinternal and (tgrelid not in (table ours) or tgname not like 'dodo\_%')
    ) objects (class, id, part)$query$;
  before text[];
  after text[];
  needing text[];
  statement text;
begin
  if helpers is null then
    raise exception 'Billing is not installed in the schema %. If it is in another, print this again with --schema.', 'public';
  end if;
  if public.billing_schema_version() <> $VERSION then
    raise exception 'This SQL is for schema version $VERSION, and the database has %. Push the newer migrations, or print this again with a newer release.', public.billing_schema_version();
  end if;
  table_names := dodo_internal.own_names('open') || dodo_internal.own_names('private')
    -- An adopted sample leaves this view.
    || array(select relname::text from pg_class where relnamespace = home and relname = 'subscriptions_legacy' and relkind = 'v');
  function_names := dodo_internal.own_names('function') || '{has_tier, billing_teams_with_tier}';
  tables := array(select oid from pg_class where relnamespace = home and relname::text = any (table_names));
  functions := array(select oid from pg_proc where pronamespace = home and proname::text = any (function_names));

  needing := array(select proname::text from pg_proc where oid = any (functions) group by proname having count(*) > 1);
  if needing <> '{}' then
    raise exception 'Nothing was removed, because a function of your app''s has the same name as ours: %. Rename it, and run this again.', array_to_string(needing, '; ');
  end if;

  -- Postgres does not track what the body of a function uses, so this reads the bodies.
  needing := array(
    select distinct pg_describe_object(f.tableoid, f.oid, 0) from pg_proc f join pg_namespace n on n.oid = f.pronamespace
    cross join lower(replace(regexp_replace(f.prosrc, '--[^\n]*', '', 'g'), '"', '')) body
    cross join unnest(table_names || function_names) own (name)
    cross join lateral (select coalesce(
      (select string_to_array(regexp_replace(setting, '^search_path=|["\s]', '', 'g'), ',') from unnest(f.proconfig) setting where setting like 'search\_path=%'),
      current_schemas(false)::text[] || 'public'::text)) searched (schemas)
    where f.oid <> all (functions) and n.oid <> helpers and f.oid >= 16384 and strpos(body, own.name) + strpos(body, 'dodo_internal') > 0
      and not exists (select from pg_depend d where d.objid = f.oid and d.deptype = 'e')
      and (body ~ ('\m' || 'dodo_internal' || '\.') or body ~ ('\m' || 'public' || '\.' || own.name || '\M')
        -- Supabase's own functions say `users` and mean theirs.
        or n.nspname not in ('auth', 'storage', 'realtime') and body ~ case when own.name = any (function_names) then '(?<![.\w])' || own.name || '\s*\('
          else '(\m(from|join|into|update|table|using)\s+|\mfrom\s[^;()]*,\s*)' || own.name || '\M(?!\.)|(?<![.\w])' || own.name || '(\.\w+)?%(row)?type' end
        -- A bare name is ours if the function's search path finds ours first.
        and home = (
          select s.oid from pg_namespace s where s.nspname = any (searched.schemas) and (
            exists (select from pg_class where relnamespace = s.oid and relname = own.name) or exists (select from pg_proc where pronamespace = s.oid and proname = own.name))
          order by array_position(searched.schemas, s.nspname::text) limit 1)));

  execute theirs into before using tables, functions, helpers;
  for statement in
    select format('drop %s if exists %I.%I cascade', case relkind when 'v' then 'view' else 'table' end, 'public', relname) from pg_class where oid = any (tables)
    union all select format('drop routine if exists %I.%I cascade', 'public', proname) from pg_proc where oid = any (functions)
  loop
    execute statement;
  end loop;
  drop schema dodo_internal cascade;
  execute theirs into after using tables, functions, helpers;

  needing := needing || array(select unnest(before) except select unnest(after) order by 1);
  if needing <> '{}' then
    raise exception 'Nothing was removed, because these of your app''s depend on billing: %. Change or drop them, and run this again. If a function has one of our names only in a text or a comment, reword that.', array_to_string(needing, '; ');
  end if;
end $$;

notify pgrst, 'reload schema';
commit;
