-- Dodo's statuses, by what they mean here. Postgres puts the list in place of the call
-- when it plans a query, so `status = any (dodo_internal.statuses('hold'))` costs nothing extra.

create function dodo_internal.statuses(kind text) returns text[]
language sql immutable set search_path = ''
return case kind
  -- A charge has failed, and can still be paid.
  when 'hold' then array['past_due', 'on_hold']
  -- It bills, or may again.
  when 'open' then array['active', 'past_due', 'on_hold', 'paused']
  when 'ended' then array['cancelled', 'expired', 'failed']
  -- Of a dispute whose money has gone back.
  when 'charged back' then array['dispute_lost', 'dispute_accepted', 'dispute_expired']
end;

-- Of a subscription or a payment whose first charge has neither succeeded nor failed.
create function dodo_internal.is_unsettled(status text) returns boolean
language sql immutable set search_path = ''
return status in ('pending', 'processing') or starts_with(status, 'requires_');

grant execute on function dodo_internal.statuses to service_role;
grant execute on function dodo_internal.is_unsettled to service_role;
