-- Dodo's API can lag behind its webhooks, so an import may be older than its time says.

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

-- Any other import that disagrees with a webhook from just before it is stored, and then Dodo is asked again.
create function dodo_internal.may_lag(imported_at timestamptz, webhook_at timestamptz) returns boolean
language sql stable set search_path = ''
return imported_at > webhook_at and imported_at <= webhook_at + interval '30 seconds';

-- How long after an import the second answer is trusted.
create function dodo_internal.api_catches_up_in() returns interval
language sql immutable set search_path = ''
return interval '3 seconds';

-- Whether a subscription's newest state disagrees with one of its last webhooks, and is of the same
-- instant or an import that may lag. `pending` comes before all else, and so raises no doubt.
create function dodo_internal.is_in_doubt(states dodo_internal.subscription_states[]) returns boolean
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan as $$
declare
  newest dodo_internal.subscription_states := states[cardinality(states)];
  webhook_at timestamptz;
  imported_at timestamptz;
begin
  if newest.event_tiebreak <> '' then
    webhook_at := newest.event_at;
  else
    webhook_at := (select max(event_at) from unnest(states) where event_tiebreak <> '');
    imported_at := (select min(event_at) from unnest(states) where event_at > webhook_at);
    if (dodo_internal.may_lag(imported_at, webhook_at) and newest.event_at < imported_at + dodo_internal.api_catches_up_in()) is not true then
      return false;
    end if;
  end if;
  return exists (
    select from unnest(states) s
    where event_at = webhook_at and event_tiebreak <> '' and 'pending' not in (status, newest.status) and dodo_internal.states_differ(s, newest));
end $$;

-- Payments, refunds and disputes keep no states, so a doubt about one is noted as it comes up.
-- The argument is the table's key.
create function dodo_internal.note_doubt() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.errands select tg_table_name, to_jsonb(new) ->> tg_argv[0], now() + dodo_internal.api_catches_up_in()
  where new.event_tiebreak = '' and old.event_tiebreak <> '' and dodo_internal.may_lag(new.event_at, old.event_at)
     or old.event_tiebreak = '' and new.event_tiebreak <> '' and dodo_internal.may_lag(old.event_at, new.event_at)
  on conflict do nothing;
  return new;
end $$;

-- Their name sorts before the triggers that drop an outdated write.
create trigger dodo_doubt before update on public.payments for each row
  when (new.status <> old.status and not dodo_internal.is_unsettled(case when new.event_tiebreak = '' then old.status else new.status end))
  execute function dodo_internal.note_doubt('payment_id');
create trigger dodo_doubt before update on public.refunds for each row
  when (new.status <> old.status) execute function dodo_internal.note_doubt('refund_id');
create trigger dodo_doubt before update on public.disputes for each row
  when (new.dispute_status <> old.dispute_status) execute function dodo_internal.note_doubt('dispute_id');
