-- Dodo's API tells less than its webhooks do.

-- When an import overtook a webhook and agrees with it, takes what only the webhook carries,
-- such as a payment's tax.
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

-- The API leaves the deadline of a grace period out, so the stored one stays while it is about the same renewal.
create function dodo_internal.deadline_after_import(merged public.subscriptions, stored public.subscriptions)
returns timestamptz language sql stable set search_path = ''
return case when merged.status = 'past_due' and (merged.next_billing_date <> stored.next_billing_date) is not true
  then merged.past_due_ends_at end;
