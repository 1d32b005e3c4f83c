-- Every verified event. A delivery starts here, so this comes after the tables and their rules:
-- a service that is already running answers 503 until all of them are in place.

create table dodo_internal.webhook_events (
  id uuid not null default gen_random_uuid(),
  webhook_id text primary key,
  -- Recording an outcome is an upsert that leaves these three out, so they need defaults.
  event_type text not null default '',
  data jsonb not null default '{}',
  envelope jsonb not null default '{}', -- the rest of the body: timestamp, business_id
  processed boolean not null default false,
  error_message text,
  attempts integer not null default 1,
  created_at timestamptz not null default now(),
  processed_at timestamptz,
  last_attempt_at timestamptz,
  next_attempt_at timestamptz not null default now() + interval '15 seconds'
);
call dodo_internal.install('webhook_events');

create index if not exists idx_webhook_events_created_at on public.webhook_events (created_at desc);
create index dodo_events_to_retry on public.webhook_events (next_attempt_at) where not processed;

-- What follows finds rows only in a log that the edge function kept.
update public.webhook_events set webhook_id = 'legacy_' || id where webhook_id is null;

-- It handled three types, and marked the others processed without storing them.
update public.webhook_events
set processed = false, processed_at = null, error_message = 'Logged by the edge function, which had no handler for it'
where processed and event_type ~ '^(subscription|payment|refund|dispute)\.'
  and event_type not in ('subscription.active', 'subscription.renewed', 'subscription.cancelled');

update public.webhook_events set next_attempt_at = now() where not processed;

-- It kept no event times, so a replay goes by when an event was logged. One logged before its
-- subscription was last written is dated to just before that row's version, which it must not undo.
do $$
begin
  if to_regclass('public.subscriptions_legacy') is not null then
    update public.webhook_events e
    set envelope = jsonb_build_object('timestamp', least(e.created_at, s.event_at - interval '1 microsecond'))
    from public.subscriptions s
    where e.event_type like 'subscription.%' and s.subscription_id = e.data ->> 'subscription_id'
      and e.created_at < s.updated_at;
  end if;
end $$;

-- Writing last_attempt_at begins an attempt. A processed event is skipped, and so is missing
-- from the reply: that is how the service knows a duplicate.
create function dodo_internal.begin_attempt() returns trigger
language plpgsql set search_path = '' as $$
begin
  if old.processed then
    return null;
  end if;
  new.attempts := old.attempts + 1;
  new.next_attempt_at := now() + least(interval '15 seconds' * 2 ^ least(old.attempts, 16), interval '6 hours');
  return new;
end $$;

create trigger dodo_begin_attempt before update of last_attempt_at on public.webhook_events for each row
  execute function dodo_internal.begin_attempt();

-- A copy that failed may report after the copy that succeeded.
create trigger dodo_keep_success before update of error_message on public.webhook_events for each row
  when (old.processed and new.processed and new.error_message is not null)
  execute function dodo_internal.skip_write();

drop procedure dodo_internal.install, dodo_internal.conform, dodo_internal.backfill;
drop function dodo_internal.detach_views;
