-- Whose a purchase is, and so whether it is erased. It follows from claims, assignments, links and
-- erasures, and is worked out nowhere else.

-- The first rule that names someone, for a row of `subscriptions` or of `payments`. `parent_id` is a
-- payment's subscription. `user_id` is the owner unless their row in `users` was deleted.
create function dodo_internal.owner_of(purchase anyelement, parent_id text,
  out owner text, out reason text, out user_id text, out is_erased boolean)
language plpgsql stable set search_path = '' as $$
#variable_conflict use_variable
begin
  if purchase.claimed_user_id is not distinct from purchase.overruled_user_id then
    owner := purchase.assigned_user_id;
    reason := 'operator';
  end if;
  if owner is null and parent_id is not null then
    -- A renewal repeats its subscription's metadata, or has none.
    select coalesce(s.user_id, s.departed_user_id), 'subscription' into owner, reason from public.subscriptions s
    where s.subscription_id = parent_id and coalesce(s.claimed_user_id, s.assigned_user_id) is not null
      and (purchase.claimed_user_id is null or purchase.claimed_user_id in (s.claimed_user_id, s.overruled_user_id));
  end if;
  if owner is null and purchase.claimed_user_id is not null then
    select l.passed_to into owner from dodo_internal.ended_links l
    where l.user_id = purchase.claimed_user_id and l.customer_id = purchase.customer_id and l.why = 'taken'
      and l.ended_at >= coalesce(purchase.created_at, '-infinity');
    reason := case when owner is null then 'metadata' else 'handover' end;
    owner := coalesce(owner, purchase.claimed_user_id);
  end if;
  if owner is null and purchase.is_erased then
    -- No link passes an erased user's purchase on to someone else.
    select e.user_id, 'former link' into owner, reason from dodo_internal.erased_users e
    where e.user_id = coalesce(purchase.user_id, purchase.departed_user_id);
  end if;
  if owner is null then
    select u.supabase_user_id, 'link', u.supabase_user_id, (select true from dodo_internal.erased_users e where e.user_id = u.supabase_user_id) is true
    into owner, reason, user_id, is_erased from public.users u where u.dodo_customer_id = purchase.customer_id
    order by u.deleted_at is not null, u.created_at limit 1;
    if found then
      return;
    end if;
    -- A replaced link gives no access, but an erasure reaches what was bought under it.
    select l.user_id, 'former link' into owner, reason from dodo_internal.ended_links l
    where l.customer_id = nullif(purchase.customer_id, '') and l.passed_to is null
      and (l.why = 'deleted' or exists (select from dodo_internal.erased_users e where e.user_id = l.user_id)
        and exists (select from dodo_internal.user_customers t where (t.user_id, t.customer_id, t.tie) = (l.user_id, l.customer_id, 'link')))
    order by l.ended_at desc, l.user_id limit 1;
  end if;

  if owner is null and dodo_internal.is_attempt(purchase.status) then
    is_erased := exists (select from dodo_internal.erased_users) and dodo_internal.is_erased_customer(purchase.customer_id) is true;
  elsif owner is null then
    -- Withdrawing a purchase does not undo its erasure.
    is_erased := purchase.is_erased;
  else
    select exists (select from dodo_internal.erased_users e where e.user_id = owner), case
      when not exists (select from dodo_internal.ended_links l where l.user_id = owner and l.why = 'deleted')
        or exists (select from public.users where supabase_user_id = owner) then owner end
    into is_erased, user_id;
  end if;
end $$;

-- Stores the result in a merged row, and gives a new owner a row in `users`.
create function dodo_internal.merge_owner(winner anyelement, stored anyelement, incoming anyelement, parent_id text)
returns anyelement language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  merged record := winner;
  chosen record;
begin
  if coalesce(incoming.claimed_user_id, stored.claimed_user_id) is not null then
    merged := dodo_internal.merge_claim(merged, stored, incoming);
  end if;
  if (incoming.user_id, incoming.assigned_user_id) is distinct from (stored.user_id, stored.assigned_user_id) then
    merged := dodo_internal.merge_assignment(merged, stored, incoming);
  end if;
  chosen := dodo_internal.owner_of(merged, parent_id);
  merged.user_id := chosen.user_id;
  merged.departed_user_id := nullif(chosen.owner, chosen.user_id);
  merged.is_erased := chosen.is_erased;
  if chosen.reason <> 'link' and chosen.user_id is not null and chosen.user_id is distinct from stored.user_id then
    insert into public.users (supabase_user_id) values (chosen.user_id) on conflict do nothing;
  end if;
  return merged;
end $$;
