-- Changes nothing. Stops the push if the app already uses a name that schema version 2 needs.
do $$
declare
  clashes text;
begin
  select string_agg('public.' || name, ', ' order by name) into clashes from (
    select relname::text from pg_class
    where relnamespace = to_regnamespace('public') and relname in (
      'products', 'manual_grants', 'erasures', 'allowances', 'packs', 'pack_grants', 'ledger_entries')
    union
    select proname from pg_proc
    where pronamespace = to_regnamespace('public') and proname in (
      'billing_spend', 'billing_give_back', 'billing_credit', 'billing_usage', 'billing_erase', 'billing_catalog',
      'billing_link', 'billing_replace_customer', 'billing_explain', 'billing_erasure_scope', 'billing_scrub',
      'billing_claim_refetches', 'billing_take_dodo_calls', 'billing_logged_events', 'billing_prune_ledger')
  ) taken (name);

  if clashes is not null then
    raise exception 'Billing needs these names: %. This step changed nothing. Rename yours and push again, or on a first install give billing a schema of its own: dodo-supabase schema --schema billing', clashes;
  end if;
end $$;
