-- Dodo's API tells less than its webhooks do.

-- When an import overtook a webhook and agrees with it, takes what only the webhook carries.
create function dodo_internal.fill_import(stored anyelement, outdated anyelement, unlisted text[]) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  if stored.event_tiebreak <> '' or stored.status is distinct from outdated.status then
    return stored;
  end if;
  return jsonb_populate_record(stored, (
    select jsonb_object_agg(key, value) from jsonb_each(to_jsonb(outdated))
    where key = any (unlisted) and to_jsonb(stored) -> key = 'null'));
end $$;
