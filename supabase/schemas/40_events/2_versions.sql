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
