-- When a hold began.

-- The latest moment at which a status rules out an ongoing hold. The two that lead up to a hold
-- lose a tie with it, so they count from just before their event.
create function dodo_internal.off_hold_at(status text, event_at timestamptz) returns timestamptz
language sql stable set search_path = ''
return case
  when status in ('pending', 'past_due') then event_at - interval '1 microsecond'
  when status <> 'on_hold' then event_at
end;

create function dodo_internal.merge_hold(
  merged public.subscriptions, stored public.subscriptions, incoming public.subscriptions)
returns public.subscriptions language plpgsql stable set search_path = '' as $$
begin
  merged.off_hold_at := null;
  merged.on_hold_times := null;
  if merged.status = 'on_hold' then
    merged.off_hold_at := greatest(stored.off_hold_at,
      dodo_internal.off_hold_at(stored.status, stored.event_at),
      dodo_internal.off_hold_at(incoming.status, incoming.event_at));
    select coalesce(array_agg(distinct held_at order by held_at), array[merged.event_at]) into merged.on_hold_times
    from unnest(stored.on_hold_times || case when incoming.status = 'on_hold' then coalesce(incoming.on_hold_since, now()) end) held_at
    where held_at > coalesce(merged.off_hold_at, '-infinity');
  end if;
  merged.on_hold_since := merged.on_hold_times[1];
  return merged;
end $$;
