-- Keeps an erased user's details out of every table, whatever is written to it later.

-- A row of any mirrored table.
create function dodo_internal.row_without_details(mirrored anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  return jsonb_populate_record(mirrored, (
    select jsonb_object_agg(detail, null::text) from unnest(array[
      'name', 'email', 'customer_name', 'customer_email', 'billing', 'metadata', 'card_last_four', 'card_network',
      'card_type', 'card_issuing_country', 'payment_link', 'invoice_url', 'error_message', 'webhook_data', 'refunds',
      'disputes', 'reason', 'remarks']) detail));
end $$;

-- An event's data. Dodo adds fields, so this names the text that may stay, and not what must go.
create function dodo_internal.json_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  if jsonb_typeof(data) = 'array' then
    return (select coalesce(jsonb_agg(dodo_internal.json_without_details(item)), '[]') from jsonb_array_elements(data) item);
  elsif jsonb_typeof(data) <> 'object' then
    return data;
  end if;
  return (
    select coalesce(jsonb_object_agg(key, case
      -- A replay must still find the owner.
      when key = 'metadata' and jsonb_typeof(value) = 'object' then (
        select coalesce(jsonb_object_agg(entry.key, entry.value), '{}') from jsonb_each(value) entry
        where entry.value #>> '{}' in (select user_id from public.erasures))
      else dodo_internal.json_without_details(value) end), '{}')
    from jsonb_each(data)
    where key !~ '^(billing|card_.*|tax_id|phone_number|custom_field_responses)$' and case jsonb_typeof(value)
      when 'string' then key ~ '(^|_)(id|at|date|status|stage|type|currency|interval|code|amount|quantity|method)$'
      when 'array' then key like '%\_ids' or not value @? '$[*] ? (@.type() == "string")'
      else true end);
end $$;

-- Whether a purchase is an erased user's. One that has lost its owner stays as it was.
create function dodo_internal.is_erased(owner text, customer text, was_erased boolean) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if owner is null then
    return was_erased or exists (select from public.customers where dodo_customer_id = customer and is_erased);
  end if;
  return exists (select from public.erasures where user_id = owner and erased_at is not null);
end $$;

create function dodo_internal.blank_customer() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  return dodo_internal.row_without_details(new);
end $$;

create trigger dodo_blank before insert or update on public.customers for each row
  when (new.is_erased) execute function dodo_internal.blank_customer();

-- The purchase decides if it is known, so that another user's on the same customer is left alone.
create function dodo_internal.is_about_erased(payment text, subscription text, customer text) returns boolean
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  answer boolean;
begin
  -- One at a time, since every logged event comes here and the first that it names nearly always tells.
  if payment is not null then
    select is_erased into answer from public.payments where payment_id = payment;
  end if;
  if answer is null and subscription is not null then
    select is_erased into answer from public.subscriptions where subscription_id = subscription;
  end if;
  if answer is null then
    select is_erased into answer from public.customers where dodo_customer_id = customer;
  end if;
  return coalesce(answer, false);
end $$;

create function dodo_internal.blank_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if dodo_internal.is_about_erased(new.payment_id, null, to_jsonb(new) ->> 'customer_id') then
    return dodo_internal.row_without_details(new);
  end if;
  return new;
end $$;

create trigger dodo_blank before insert or update on public.refunds for each row execute function dodo_internal.blank_reversal();
create trigger dodo_blank before insert or update on public.disputes for each row execute function dodo_internal.blank_reversal();

create function dodo_internal.blank_event() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if dodo_internal.is_about_erased(new.data ->> 'payment_id', new.data ->> 'subscription_id',
    coalesce(new.data #>> '{customer,customer_id}', new.data ->> 'customer_id'))
  then
    new.data := dodo_internal.json_without_details(new.data);
    -- It may quote the row.
    new.error_message := case when new.error_message is not null then 'The cause was erased; `replay` shows it' end;
  end if;
  return new;
end $$;

create trigger dodo_blank before update of data on public.webhook_events for each row
  execute function dodo_internal.blank_event();

-- New events are looked at together, and not at all while nobody is erased.
create function dodo_internal.blank_new_events() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  if exists (select from public.erasures) then
    update public.webhook_events set data = data where webhook_id = any (array(
      select webhook_id from new_rows where dodo_internal.is_about_erased(data ->> 'payment_id', data ->> 'subscription_id',
        coalesce(data #>> '{customer,customer_id}', data ->> 'customer_id'))));
  end if;
  return null;
end $$;

create trigger dodo_logged after insert on public.webhook_events
  referencing new table as new_rows execute function dodo_internal.blank_new_events();
