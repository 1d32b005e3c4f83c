-- What `doctor` checks of the schema itself: its grants, policies and settings.

-- What we keep in the API's schema: `open` tables, which anyone may read, `private` tables and
-- views, and each `function` that is for service_role alone.
create function dodo_internal.own_names(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  when 'open' then array['tiers', 'plans', 'allowances', 'packs']
  when 'private' then array[
    'users', 'customers', 'subscriptions', 'payments', 'refunds', 'disputes', 'webhook_events', 'billing_settings',
    'products', 'manual_grants', 'erasures', 'ledger_entries', 'pack_grants', 'billing_accounts', 'billing_changes',
    'subscription_access', 'payment_history', 'active_grants', 'monthly_recurring_revenue', 'billing_daily_revenue', 'billing_team_members']
  when 'function' then array[
    'billing_access', 'billing_checkup', 'billing_schema_version', 'billing_link', 'billing_claim_refetches',
    'billing_catalog', 'billing_take_dodo_calls', 'billing_replace_customer', 'billing_erase',
    'billing_erasure_scope', 'billing_scrub', 'billing_explain', 'billing_usage', 'billing_spend', 'billing_credit',
    'billing_give_back', 'billing_prune_ledger', 'billing_logged_events', 'billing_mark_unknown',
    'billing_standing', 'billing_review', 'billing_claim_notices', 'billing_count_notices',
    'billing_find_users', 'billing_link_candidates', 'billing_add_links', 'billing_claim_errand', 'billing_due_work',
    'billing_access_details', 'billing_erasure_report', 'billing_unheard_purchases', 'billing_take_back',
    'billing_console_tiers', 'billing_console_revenue', 'billing_console_news',
    'billing_console_users', 'billing_console_user', 'billing_console_attention', 'billing_seats', 'billing_membership',
    'billing_note_address', 'billing_link_of']
end;

create view dodo_internal.relations as
select oid, relname::text as name, relkind = 'r' as is_table, relrowsecurity, kind = 'private' as is_private
from pg_class join unnest(array['open', 'private']) kind on relname::text = any (dodo_internal.own_names(kind))
where relnamespace = to_regnamespace('public');

create view dodo_internal.setup_findings (finding, example) as
select 'missing_grants', needed || ' on ' || name
from dodo_internal.relations, unnest(array['select', 'insert', 'update']) needed
where (is_table or needed = 'select') and not has_table_privilege('service_role', oid, needed)
union all
select 'missing_grants', 'execute on ' || proname from pg_proc
where pronamespace = to_regnamespace('public') and proname::text = any (dodo_internal.own_names('function'))
  and not has_function_privilege('service_role', oid, 'execute')
union all
select 'open_functions', proname || ' by ' || api_role from pg_proc, unnest(array['anon', 'authenticated']) api_role
where pronamespace = to_regnamespace('public') and proname::text = any (dodo_internal.own_names('function'))
  and has_function_privilege(api_role, oid, 'execute')
union all
select 'no_settings', 'billing_settings' where not exists (select from public.billing_settings)
union all
select 'rls_off', name from dodo_internal.relations where is_table and not relrowsecurity
union all
select 'anon_reads', name from dodo_internal.relations where is_private and has_any_column_privilege('anon', oid, 'select')
union all
-- A view that runs as its owner skips RLS.
select distinct 'anon_reads', v.oid::regclass::text
from dodo_internal.relations r
join pg_depend d on d.refobjid = r.oid and d.classid = 'pg_rewrite'::regclass
join pg_rewrite w on w.oid = d.objid
join pg_class v on v.oid = w.ev_class
where r.is_private and has_any_column_privilege('anon', v.oid, 'select')
  and has_schema_privilege('anon', v.relnamespace, 'usage')
  and not exists (
    select from pg_options_to_table(v.reloptions) where option_name = 'security_invoker' and option_value in ('true', 'on', 'yes', '1'))
union all
select 'user_reads', name from dodo_internal.relations where name = 'billing_team_members' and has_any_column_privilege('authenticated', oid, 'select')
union all
select 'user_writes', name || ' by ' || api_role from dodo_internal.relations, unnest(array['anon', 'authenticated']) api_role
where is_table and has_table_privilege(api_role, oid, 'insert, update, delete, truncate')
union all
select 'other_policies', polname || ' on ' || name from dodo_internal.relations r join pg_policy on polrelid = r.oid
where is_private and polpermissive and polname not like 'dodo\_%' and obj_description(pg_policy.oid, 'pg_policy') is distinct from 'checked';
