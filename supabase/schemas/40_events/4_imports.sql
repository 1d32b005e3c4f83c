-- Dodo's API tells less than its webhooks do, and can lag behind them.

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

-- An import that shows a purchase as unsettled gets no time of its own, so it beats no later stage.
create function dodo_internal.undate_import() returns trigger
language plpgsql set search_path = '' as $$
begin
  if tg_op = 'INSERT' then
    new.event_at := 'epoch';
  elsif new.event_at = 'epoch' and dodo_internal.is_unsettled(old.status) then
    new.event_at := old.event_at;
    new.event_tiebreak := old.event_tiebreak;
  end if;
  return new;
end $$;

create trigger dodo_import before insert or update on public.subscriptions for each row
  when (new.event_tiebreak = '' and dodo_internal.is_unsettled(new.status)) execute function dodo_internal.undate_import();
create trigger dodo_import before insert or update on public.payments for each row
  when (new.event_tiebreak = '' and dodo_internal.is_unsettled(new.status)) execute function dodo_internal.undate_import();
