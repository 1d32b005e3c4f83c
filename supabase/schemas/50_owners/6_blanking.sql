-- Keeps an erased user's details out of customers, refunds, disputes and the log, whatever is
-- written there later. The merge does the same for purchases.

-- Whether an event's data, a refund or a dispute is about an erased user. The purchase decides if
-- it is known, so that another user's on the same customer is left alone.
create function dodo_internal.is_about_erased(data jsonb) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  answer boolean;
begin
  -- One at a time, since the first that it names nearly always tells.
  if data ->> 'payment_id' is not null then
    select is_erased into answer from public.payments where payment_id = data ->> 'payment_id';
  end if;
  if answer is null and data ->> 'subscription_id' is not null then
    select is_erased into answer from public.subscriptions where subscription_id = data ->> 'subscription_id';
  end if;
  if answer is null then
    select is_erased into answer from public.customers where dodo_customer_id = coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id');
  end if;
  return coalesce(answer, false);
end $$;

create function dodo_internal.blank_row() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
declare
  is_erased boolean;
begin
  if tg_table_name = 'customers' then
    new.is_erased := coalesce(dodo_internal.is_erased_customer(new.dodo_customer_id), true);
    is_erased := new.is_erased;
  else
    is_erased := dodo_internal.is_about_erased(to_jsonb(new));
  end if;
  return case when is_erased then dodo_internal.row_without_details(new) else new end;
end $$;

create trigger dodo_blank before insert or update on public.customers for each row
  when (new.is_erased) execute function dodo_internal.blank_row();
create trigger dodo_blank before insert or update on public.refunds for each row execute function dodo_internal.blank_row();
create trigger dodo_blank before insert or update on public.disputes for each row execute function dodo_internal.blank_row();

-- Writes to the log take no turn, so they share a lock of their own that an erasure takes alone.
-- An event is then either in the log before the erasure looks, or is written after it and blanked.
create procedure dodo_internal.lock_log(is_alone boolean)
language plpgsql set search_path = '' as $$
declare
  log constant bigint := hashtextextended('dodo_internal.log', 0);
begin
  perform case when is_alone then pg_advisory_xact_lock(log) else pg_advisory_xact_lock_shared(log) end;
end $$;

create procedure dodo_internal.blank_events(webhook_ids text[])
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  -- The real one may quote the row.
  cause constant text := 'The cause was erased; `replay` shows it';
  unblanked text[] := array(
    select webhook_id from public.webhook_events e where webhook_id = any (webhook_ids) and case
      when dodo_internal.is_about_erased(e.data) then e.data <> dodo_internal.event_without_details(e.data) or error_message <> cause end);
begin
  if unblanked <> '{}' then
    update public.webhook_events e
    set data = dodo_internal.event_without_details(e.data), error_message = case when error_message is not null then cause end
    where webhook_id = any (unblanked);
  end if;
end $$;

-- Events are looked at together, and not at all while nobody is erased.
create function dodo_internal.log_written() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  webhook_ids text[];
begin
  if tg_when = 'BEFORE' then
    call dodo_internal.lock_log(false);
  elsif exists (select from dodo_internal.erased_users) then
    webhook_ids := array(select webhook_id from new_rows n where dodo_internal.is_about_erased(n.data));
    call dodo_internal.blank_events(webhook_ids);
  end if;
  return null;
end $$;

create trigger dodo_logging before insert or update on public.webhook_events execute function dodo_internal.log_written();
create trigger dodo_logged after insert on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.log_written();
create trigger dodo_logged_anew after update on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.log_written();

-- Brings all that hangs on these customers' purchases into line with them. A customer that turns
-- out to be an erased user's is still to be overwritten at Dodo.
create procedure dodo_internal.blank_around(customer_ids text[])
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  affected text[];
  paid text[];
  newly_erased text[];
  webhook_ids text[];
begin
  update public.customers set is_erased = false
  where dodo_customer_id = any (customer_ids) and case when is_erased then not dodo_internal.is_erased_customer(dodo_customer_id) end;
  if not exists (select from dodo_internal.erased_users) then
    return;
  end if;
  with flagged as (
    insert into public.customers as c (dodo_customer_id, is_erased)
    select distinct tied.id, true from unnest(customer_ids) tied (id)
    where tied.id <> '' and dodo_internal.is_erased_customer(tied.id) order by 1
    on conflict (dodo_customer_id) do update set is_erased = true where not c.is_erased returning dodo_customer_id)
  select array_agg(dodo_customer_id) into newly_erased from flagged;
  if newly_erased is not null then
    -- For the failed attempts on them.
    call dodo_internal.store_owners(newly_erased);
    call dodo_internal.reopen_erasures(newly_erased);
  end if;

  affected := array(
    select dodo_customer_id from public.customers where dodo_customer_id = any (customer_ids) and is_erased
    union select customer_id from public.subscriptions where customer_id = any (customer_ids) and is_erased
    union select customer_id from public.payments where customer_id = any (customer_ids) and is_erased);
  if affected = '{}' then
    return;
  end if;
  call dodo_internal.lock_log(true);
  -- A refund or a dispute may have come before its payment, or without it.
  paid := array(
    select payment_id from public.payments where customer_id = any (affected) and is_erased
    union select e.data ->> 'payment_id' from dodo_internal.events_about(affected) e where event_type like 'refund.%');
  -- `blank_row` clears their other details.
  update public.refunds r set reason = null
  where payment_id = any (paid) and dodo_internal.is_about_erased(to_jsonb(r.*))
    and to_jsonb(r.*) <> to_jsonb(dodo_internal.row_without_details(r.*));
  update public.disputes d set remarks = null
  where payment_id = any (paid) and dodo_internal.is_about_erased(to_jsonb(d.*))
    and to_jsonb(d.*) <> to_jsonb(dodo_internal.row_without_details(d.*));
  webhook_ids := array(select webhook_id from dodo_internal.events_about(affected || paid));
  call dodo_internal.blank_events(webhook_ids);
end $$;
