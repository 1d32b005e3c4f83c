-- Stops the push, with nothing changed, if one of our names is taken.
do $$
declare
  needed constant name[] := '{$NAMES}';
  clashes constant text := (
    select string_agg(distinct 'public.' || taken, ', ') from (
      select relname from pg_class where relnamespace = to_regnamespace('public')
      union all select proname from pg_proc where pronamespace = to_regnamespace('public')) present (taken)
    where taken = any (needed));
begin
  if clashes is not null then
    raise exception 'These names are taken: %. Nothing was changed. Give billing a schema of its own: dodo-supabase schema --out supabase/migrations --single --schema billing --replace', clashes
      using hint = 'If they are from one of Dodo''s samples, delete this migration and write ours again without --single. Those upgrade the sample''s tables.';
  end if;
end $$;
