-- However writes are ordered or repeated, a row ends the same. Its version is (event_at,
-- event_tiebreak), and the tiebreak is empty unless a webhook wrote it. A write that leaves the
-- version alone, such as an edit by hand, always goes through.

create function dodo_internal.skip_write() returns trigger
language plpgsql set search_path = '' as $$
begin
  return null;
end $$;

create trigger dodo_newer_wins before update on public.customers for each row
  when ((new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak))
  execute function dodo_internal.skip_write();
create trigger dodo_newer_wins before update on public.refunds for each row
  when ((new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak))
  execute function dodo_internal.skip_write();
create trigger dodo_newer_wins before update on public.disputes for each row
  when ((new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak))
  execute function dodo_internal.skip_write();

create function dodo_internal.stamp_update() returns trigger
language plpgsql set search_path = '' as $$
begin
  new.updated_at := now();
  return new;
end $$;

create trigger dodo_stamp_update before update on public.customers for each row
  when ((new.email, new.name) is distinct from (old.email, old.name))
  execute function dodo_internal.stamp_update();

-- Marks a subscription whose newest events share a timestamp and disagree on more than being pending.
create function dodo_internal.merge_tie(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
begin
  if incoming.event_at > stored.event_at then
    merged.is_tied := false;
  elsif incoming.event_at = stored.event_at and incoming.event_tiebreak <> stored.event_tiebreak and not stored.is_tied
    and 'pending' not in (incoming.status, stored.status)
    and (incoming.status, incoming.product_id, incoming.quantity, incoming.cancel_at_next_billing_date, incoming.scheduled_change)
      is distinct from (stored.status, stored.product_id, stored.quantity, stored.cancel_at_next_billing_date, stored.scheduled_change)
  then
    merged.is_tied := true;
    merged.refetched_at := 'epoch';
  end if;
  return merged;
end $$;
