-- Whose a purchase is. These functions take a row of `subscriptions` or of `payments`.

-- The newest claim wins, whether or not its event does. Writing user_id by hand is a claim too,
-- and clearing it withdraws the claim.
create function dodo_internal.merge_claims(winner anyelement, stored anyelement, incoming anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
declare
  merged record := winner;
begin
  if incoming.user_id is distinct from stored.user_id then
    merged.claimed_user_id := incoming.user_id;
    merged.claimed_at := case when incoming.user_id is not null then now() end;
  elsif stored.claimed_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (stored.claimed_at, stored.claimed_user_id)
  then
    merged.claimed_user_id := incoming.claimed_user_id;
    merged.claimed_at := incoming.claimed_at;
  else
    merged.claimed_user_id := stored.claimed_user_id;
    merged.claimed_at := stored.claimed_at;
  end if;
  return merged;
end $$;

-- `parent_id` is a payment's subscription, whose metadata a renewal may lack.
create function dodo_internal.owner_of(purchase anyelement, parent_id text, out owner text, out reason text)
language plpgsql stable set search_path = '' as $$
begin
  owner := purchase.claimed_user_id;
  reason := 'metadata';
  if owner is null and parent_id is not null then
    select claimed_user_id, 'subscription' into owner, reason from public.subscriptions where subscription_id = parent_id;
  end if;
  if owner is null then
    select supabase_user_id, 'link' into owner, reason from public.users where dodo_customer_id = purchase.customer_id
    order by deleted_at is not null, created_at, supabase_user_id limit 1;
  end if;
end $$;

-- Gives a merged row its owner, and the owner a row in `users`.
create function dodo_internal.merge_owner(winner anyelement, stored anyelement, incoming anyelement, parent_id text)
returns anyelement language plpgsql set search_path = '' as $$
declare
  merged record := winner;
  chosen record;
begin
  if num_nonnulls(incoming.claimed_user_id, incoming.user_id, stored.user_id, stored.claimed_user_id) > 0 then
    merged := dodo_internal.merge_claims(winner, stored, incoming);
  end if;
  chosen := dodo_internal.owner_of(merged, parent_id);
  merged.user_id := chosen.owner;
  if chosen.reason <> 'link' and merged.user_id is distinct from stored.user_id then
    insert into public.users (supabase_user_id) values (merged.user_id) on conflict do nothing;
  end if;
  return merged;
end $$;
