-- Users who are to be forgotten. A row stays for good: it is what keeps a late event from bringing them back.

create table public.erasures (
  user_id text primary key,
  linked_customer_id text, -- no longer filled
  customer_ids text[] not null default '{}', -- no longer filled
  requested_at timestamptz not null default now(),
  -- When the details went here, and when Dodo had nothing left either.
  erased_at timestamptz,
  completed_at timestamptz,
  attempts integer not null default 0,
  next_attempt_at timestamptz not null default now(),
  error_message text
);
create index dodo_erasures_to_do on public.erasures (next_attempt_at) where completed_at is null;
call dodo_internal.lock_down('public.erasures');
