-- Every verified event, and how each attempt at it went.

create table public.webhook_events (
  id uuid not null default gen_random_uuid(),
  webhook_id text primary key,
  -- Recording a retry's outcome is an upsert that leaves these three out, so they need defaults.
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
call dodo_internal.lock_down('public.webhook_events');

create index idx_webhook_events_created_at on public.webhook_events (created_at desc);
-- Whom an event is about. A dispute names only its payment.
create index dodo_events_by_subject on public.webhook_events (
  (left(coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id', data ->> 'payment_id'), 255)));
create index dodo_events_to_retry on public.webhook_events (next_attempt_at) where not processed;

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

-- The events about some customers and payments.
create function dodo_internal.events_about(subjects text[]) returns setof public.webhook_events
language sql stable set search_path = '' as $$
  select * from public.webhook_events
  where left(coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id', data ->> 'payment_id'), 255) = any ($1)
$$;

-- A delivery is applied before it is logged, so each of its rows names it, and is dropped if that id
-- was processed. The column only carries the id this far: stored, it would depend on the order of arrival.
create function dodo_internal.skip_processed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  perform from public.webhook_events where webhook_id = new.delivery_id and processed;
  if found then
    return null;
  end if;
  new.delivery_id := null;
  return new;
end $$;

create trigger dodo_apply_once before insert on public.customers for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.subscriptions for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.payments for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.refunds for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
create trigger dodo_apply_once before insert on public.disputes for each row
  when (new.delivery_id is not null) execute function dodo_internal.skip_processed();
