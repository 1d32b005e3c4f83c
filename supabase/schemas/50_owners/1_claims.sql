-- What a purchase's own row says about its owner: the metadata's claim, and the operator's
-- assignment. These functions take a row of `subscriptions` or of `payments`.

-- Keeps the newest claim, whether or not its event wins.
create function dodo_internal.merge_claim(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
declare
  merged record := winner;
begin
  if (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.claimed_at, stored.claimed_user_id)
    or stored.claimed_at is null
  then
    merged.claimed_user_id := incoming.claimed_user_id;
    merged.claimed_at := incoming.claimed_at;
  else
    merged.claimed_user_id := stored.claimed_user_id;
    merged.claimed_at := stored.claimed_at;
  end if;
  -- An event from before an assignment, arriving after it, shows which claim the operator overruled.
  if incoming.claimed_at <= stored.assigned_at and (stored.overruled_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.overruled_at, stored.overruled_user_id))
  then
    merged.overruled_user_id := incoming.claimed_user_id;
    merged.overruled_at := incoming.claimed_at;
  end if;
  return merged;
end $$;

-- Turns a `user_id` that was written by hand into an assignment. A null withdraws the claim too,
-- unless the foreign key wrote it because the user's row is gone.
create function dodo_internal.merge_assignment(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
begin
  if incoming.user_id is null and stored.user_id is not null then
    if not exists (select from public.users where supabase_user_id = stored.user_id) then
      merged.departed_user_id := stored.user_id;
      return merged;
    end if;
    merged.claimed_user_id := null;
    merged.claimed_at := null;
  end if;
  if incoming.user_id is distinct from stored.user_id then
    merged.assigned_user_id := incoming.user_id;
  end if;
  merged.assigned_at := case when merged.assigned_user_id is not null then now() end;
  merged.overruled_user_id := merged.claimed_user_id;
  merged.overruled_at := merged.claimed_at;
  return merged;
end $$;
