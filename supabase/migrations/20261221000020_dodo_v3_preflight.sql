-- Changes nothing. Stops the push if the app already uses a name that schema version 3 needs.
do $$
declare
  clashes text := (
    select string_agg('public.' || relname, ', ' order by relname) from pg_class
    where relnamespace = to_regnamespace('public') and relname in ('billing_accounts', 'billing_changes'));
begin
  if clashes is not null then
    raise exception 'Billing needs these names: %. This step changed nothing. Rename yours and push again, or on a first install give billing a schema of its own: dodo-supabase schema --schema billing', clashes;
  end if;
end $$;
