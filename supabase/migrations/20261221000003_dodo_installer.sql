-- Tools for adopting the tables of Dodo's samples in place. They are dropped once that is done.

-- Postgres will not retype a column that a view reads. This empties the views over a table and
-- returns the statements that fill them again. They are never dropped, so their grants survive.
create function dodo_internal.detach_views(target regclass) returns text
language plpgsql set search_path = '' as $$
declare
  dependent record;
  restore text := '';
begin
  for dependent in
    select format('create or replace view %s %s as', c.oid::regclass,
             'with (' || array_to_string(c.reloptions, ', ') || ')') as head,
           rtrim(pg_get_viewdef(c.oid), ';') as query,
           string_agg(format('null::%s as %I', t.name, a.attname), ', ' order by a.attnum) as blanks,
           string_agg(format('%I::%s', a.attname, t.name), ', ' order by a.attnum) as columns
    from pg_class c
    join pg_attribute a on a.attrelid = c.oid and a.attnum > 0
    cross join format_type(a.atttypid, a.atttypmod) as t (name)
    where c.relkind = 'v' and c.oid in (
      select r.ev_class from pg_depend d join pg_rewrite r on r.oid = d.objid
      where d.classid = 'pg_rewrite'::regclass and d.refobjid = target)
    group by c.oid, c.reloptions
  loop
    execute format('%s select %s', dependent.head, dependent.blanks);
    restore := restore || format('%s select %s from (%s) original;', dependent.head, dependent.columns, dependent.query);
  end loop;
  return restore;
end $$;

-- Runs a backfill without firing the app's own triggers: to the app, nothing has happened.
create procedure dodo_internal.backfill(target regclass, statement text)
language plpgsql set search_path = '' as $$
declare
  paused name[] := array(
    select tgname from pg_trigger
    where tgrelid = target and not tgisinternal and tgenabled = 'O' and tgname not like 'dodo\_%');
  trigger_name name;
begin
  foreach trigger_name in array paused loop
    execute format('alter table %s disable trigger %I', target, trigger_name);
  end loop;
  execute statement;
  foreach trigger_name in array paused loop
    execute format('alter table %s enable trigger %I', target, trigger_name);
  end loop;
end $$;

-- Gives an existing table the columns of ours, keeping its rows and every column the app added.
create procedure dodo_internal.conform(existing regclass, ours regclass)
language plpgsql set search_path = '' as $$
declare
  col record;
  restore_views text;
begin
  -- We cannot fill a required column that we do not know, and Dodo omits many that we do.
  for col in
    select attname from pg_attribute a
    where attrelid = existing and attnum > 0 and attnotnull and attidentity = ''
      and not exists (select from pg_constraint where conrelid = existing and contype = 'p' and a.attnum = any (conkey))
      and not coalesce((select attnotnull from pg_attribute where attrelid = ours and attname = a.attname), atthasdef)
  loop
    execute format('alter table %s alter %I drop not null', existing, col.attname);
  end loop;

  for col in
    select o.attname as name, format_type(o.atttypid, null) as type, o.attnotnull as required,
           nullif(o.attcollation, ot.typcollation)::regcollation as collation,
           pg_get_expr(d.adbin, d.adrelid) as fallback,
           e.attname is null as missing, e.atttypid <> o.atttypid as differs,
           e.atttypid = o.atttypid or (et.typcategory = ot.typcategory and ot.typcategory <> 'U') as compatible
    from pg_attribute o
    join pg_type ot on ot.oid = o.atttypid
    left join pg_attrdef d on d.adrelid = ours and d.adnum = o.attnum
    left join pg_attribute e on e.attrelid = existing and e.attname = o.attname
    left join pg_type et on et.oid = e.atttypid
    where o.attrelid = ours and o.attnum > 0
    order by o.attnum
  loop
    if not col.missing and not col.compatible then
      raise notice '%.% has another type than ours and is now %_app', existing, col.name, col.name;
      execute format('alter table %s rename %I to %I', existing, col.name, col.name || '_app');
    end if;
    if col.missing or not col.compatible then
      execute format('alter table %s add %I %s %s %s', existing, col.name, col.type,
        'collate ' || col.collation, 'default ' || col.fallback);
      if not col.missing and col.type = 'text' then
        call dodo_internal.backfill(existing, format('update %s set %I = %I::text where %3$I is not null',
          existing, col.name, col.name || '_app'));
      end if;
    elsif col.differs and col.type = 'bigint' then
      -- A direct cast is exact. One through numeric would keep only six digits of a `real`.
      restore_views := coalesce(restore_views, dodo_internal.detach_views(existing));
      execute format('alter table %s alter %I type bigint', existing, col.name);
    end if;
    if col.required and col.fallback is not null then
      execute format('alter table %s alter %I set default %s', existing, col.name, col.fallback);
      call dodo_internal.backfill(existing, format('update %s set %2$I = default where %2$I is null', existing, col.name));
      execute format('alter table %s alter %I set not null', existing, col.name);
    end if;
  end loop;
  execute coalesce(restore_views, '');
end $$;

-- Publishes a table drafted in dodo_internal, or reshapes the sample's table of that name to match it.
create procedure dodo_internal.install(table_name text)
language plpgsql set search_path = '' as $$
declare
  draft regclass := format('dodo_internal.%I', table_name);
  published text := format('public.%I', table_name);
begin
  if to_regclass(published) is null then
    execute format('alter table %s set schema %I', draft, 'public');
  else
    call dodo_internal.conform(published::regclass, draft);
    execute format('drop table %s', draft);
  end if;
  call dodo_internal.lock_down(published::regclass);
end $$;
