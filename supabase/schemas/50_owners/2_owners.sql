-- Whose a purchase is. These functions take a row of `subscriptions` or of `payments`.

-- Keeps the newest claim of the metadata, whether or not its event wins, and the operator's word:
-- writing user_id by hand assigns the purchase, and clearing it withdraws everything.
create function dodo_internal.merge_claims(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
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

  if (incoming.user_id, incoming.assigned_user_id) is distinct from (stored.user_id, stored.assigned_user_id) then
    if incoming.user_id is distinct from stored.user_id then
      merged.assigned_user_id := incoming.user_id;
    end if;
    if incoming.user_id is null and stored.user_id is not null then
      merged.claimed_user_id := null;
      merged.claimed_at := null;
    end if;
    merged.assigned_at := case when merged.assigned_user_id is not null then now() end;
    merged.overruled_user_id := merged.claimed_user_id;
    merged.overruled_at := merged.claimed_at;
  elsif incoming.claimed_at <= stored.assigned_at and (stored.overruled_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.overruled_at, stored.overruled_user_id))
  then
    -- A late event shows what the metadata said when the operator overruled it.
    merged.overruled_user_id := incoming.claimed_user_id;
    merged.overruled_at := incoming.claimed_at;
  end if;
  return merged;
end $$;

-- The first rule that names someone. `parent_id` is a payment's subscription.
create function dodo_internal.owner_of(purchase anyelement, parent_id text, out owner text, out reason text)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if purchase.claimed_user_id is not distinct from purchase.overruled_user_id then
    owner := purchase.assigned_user_id;
    reason := 'operator';
  end if;
  if owner is null and parent_id is not null then
    -- A renewal repeats its subscription's metadata, or has none.
    select s.user_id, 'subscription' into owner, reason from public.subscriptions s
    where s.subscription_id = parent_id and coalesce(s.claimed_user_id, s.assigned_user_id) is not null
      and (purchase.claimed_user_id is null or purchase.claimed_user_id in (s.claimed_user_id, s.overruled_user_id));
  end if;
  if owner is null and purchase.claimed_user_id is not null then
    select h.to_user_id into owner from dodo_internal.handovers h
    where h.customer_id = purchase.customer_id and h.from_user_id = purchase.claimed_user_id
      and h.handed_at >= coalesce(purchase.created_at, '-infinity');
    reason := case when owner is null then 'metadata' else 'handover' end;
    owner := coalesce(owner, purchase.claimed_user_id);
  end if;
  if owner is null then
    select u.supabase_user_id, 'link' into owner, reason from public.users u where u.dodo_customer_id = purchase.customer_id
    order by u.deleted_at is not null, u.created_at, u.supabase_user_id limit 1;
  end if;
end $$;

-- Gives a merged row its owner, and the owner a row in `users`.
create function dodo_internal.merge_owner(winner anyelement, stored anyelement, incoming anyelement, parent_id text)
returns anyelement language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
  chosen record;
begin
  if coalesce(incoming.claimed_user_id, incoming.assigned_user_id, incoming.user_id, stored.user_id) is not null then
    merged := dodo_internal.merge_claims(winner, stored, incoming);
  end if;
  chosen := dodo_internal.owner_of(merged, parent_id);
  merged.user_id := chosen.owner;
  if chosen.reason <> 'link' and merged.user_id is distinct from stored.user_id then
    insert into public.users (supabase_user_id) values (merged.user_id) on conflict do nothing;
  end if;
  return merged;
end $$;
