-- Reading events from the log, to apply them again.

-- The first of these events, as many as fit in half a mebibyte and one at least.
create function public.billing_logged_events(webhook_ids text[]) returns json
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  logged text;
  events text[] := '{}';
  bytes bigint := 0;
begin
  for logged in
    select json_build_object('id', e.id, 'webhook_id', webhook_id, 'event_type', event_type, 'data', data,
      'envelope', envelope, 'created_at', created_at)
    from unnest(webhook_ids) with ordinality asked (webhook_id, place) join public.webhook_events e using (webhook_id)
    order by asked.place
  loop
    events := events || logged;
    bytes := bytes + octet_length(logged);
    exit when bytes >= 524288;
  end loop;
  return '[' || array_to_string(events, ',') || ']';
end $$;

revoke all on function public.billing_logged_events from public, anon, authenticated;
grant execute on function public.billing_logged_events to service_role;
