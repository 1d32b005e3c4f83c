-- A hold is an unbroken run of `past_due` and `on_hold`. This works out when it began, and what the
-- user had before it, from events in any order. A cancel keeps both, since it pays for nothing.
-- For `on_hold` on the 1st, `active` on the 2nd and `past_due` on the 3rd, it began on the 3rd.

create function dodo_internal.merge_hold(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
declare
  seen public.subscriptions;
  seen_at timestamptz;
  events timestamptz[] := stored.on_hold_times;
  imports timestamptz[] := array[stored.hold_found_at];
  last_off_hold timestamptz := coalesce(stored.off_hold_at, '-infinity');
begin
  if merged.status <> all (dodo_internal.statuses('hold') || '{cancelled}') then
    return jsonb_populate_record(merged, '{"on_hold_since": null, "on_hold_times": null, "off_hold_at": null,
      "before_hold": null, "hold_found_at": null, "hold_refetch_at": null}');
  end if;

  merged.before_hold := stored.before_hold;
  foreach seen in array array[stored, incoming] loop
    continue when seen.status = 'cancelled' and merged.status = 'cancelled';
    if seen.status <> all (dodo_internal.statuses('hold')) then
      -- `pending` loses a tie with a hold, so it counts from just before its event.
      seen_at := seen.event_at - case seen.status when 'pending' then interval '1 microsecond' else '0' end;
      if (seen_at, seen.event_tiebreak) >= (last_off_hold, coalesce(merged.before_hold ->> 'tiebreak', '')) then
        last_off_hold := seen_at;
        merged.before_hold :=
          jsonb_build_object('status', seen.status, 'product_id', seen.product_id, 'tiebreak', seen.event_tiebreak);
      end if;
    elsif seen.event_tiebreak <> '' then
      events := events || seen.event_at;
    elsif seen.event_at > 'epoch' then
      imports := imports || seen.event_at;
    end if;
  end loop;
  -- A start written by hand.
  if incoming.event_at = coalesce(stored.event_at, 'epoch') and incoming.on_hold_since is distinct from stored.on_hold_since then
    events := events || incoming.on_hold_since;
  end if;

  merged.off_hold_at := nullif(last_off_hold, '-infinity');
  merged.hold_found_at := (select min(moment) from unnest(imports) moment where moment > last_off_hold);
  merged.on_hold_times := coalesce(
    (select array_agg(distinct moment order by moment) from unnest(events) moment where moment > last_off_hold),
    case when merged.hold_found_at is null and merged.status <> 'cancelled' then array[now()] end);
  if merged.on_hold_times[1] <= coalesce(merged.hold_found_at, 'infinity') then
    merged.on_hold_since := merged.on_hold_times[1];
  else
    -- The API does not say when a hold began. Most begin when a charge falls due.
    select coalesce(max(due), merged.hold_found_at) into merged.on_hold_since
    from unnest(array[merged.previous_billing_date, merged.next_billing_date]) due
    where due > last_off_hold and due <= merged.hold_found_at;
  end if;
  return merged;
end $$;
