-- The steps of an erasure. The service takes them, with its calls to Dodo between.

-- Records the request and no more, so it never waits for Dodo or for the billing lock.
create function public.billing_erase(user_id text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if coalesce(user_id, '') = '' then
    raise exception 'user_id is empty' using errcode = '22023';
  end if;
  insert into public.erasures (user_id) values (billing_erase.user_id)
  on conflict on constraint erasures_pkey do update set completed_at = null, next_attempt_at = now();
end $$;

-- What the service must ask Dodo about, cancel and, once the user is scrubbed, overwrite.
create function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as materialized (
    select customer_id, dodo_internal.is_erased_customer(customer_id, $1) is true as is_own, is_linked from (
      select customer_id, bool_or(tie = 'link') as is_linked from dodo_internal.user_customers where user_id = $1 and customer_id <> '' group by 1) ties
  ), bought as (
    select s.subscription_id, tied.*, coalesce(coalesce(s.user_id, s.departed_user_id) = $1, s.is_erased or tied.is_linked) as is_theirs,
           s.status <> all (dodo_internal.statuses('ended')) as is_billing,
           exists (select from public.subscription_access a where a.subscription_id = s.subscription_id) as is_this_apps
    from tied join public.subscriptions s on s.customer_id = tied.customer_id and s.unknown_at is null
  )
  select json_build_object(
    'customer_ids', array(select customer_id from tied order by 1),
    -- Another app's subscription is not ours to end, and needs its customer while it runs.
    'own_customer_ids', array(select customer_id from tied where is_own except select customer_id from bought where is_billing and not is_this_apps),
    'billing_ids', array(select subscription_id from bought where is_theirs and is_this_apps and is_billing order by 1),
    -- On a gift, the billing address is the giver's.
    'addressed_ids', array(select subscription_id from bought where is_theirs and is_this_apps and is_own order by 1))
$$;

-- Removes the details, and with them the access. The attempt's lease starts anew.
create function public.billing_scrub(who text) returns json
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  call dodo_internal.note_teams_with_address_of(who);
  call dodo_internal.take_billing_lock();
  delete from public.manual_grants where user_id = who;
  update public.users set login_email_digest = null, login_seen_at = null where supabase_user_id = who;
  update public.erasures set erased_at = coalesce(erased_at, now()) where user_id = who;
  update public.erasures set next_attempt_at = now() + interval '2 minutes' where user_id = who;
  return public.billing_erasure_scope(who);
end $$;

revoke all on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub from public, anon, authenticated;
grant execute on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub to service_role;

-- A user was scrubbed, or the operator lifted their erasure.
create function dodo_internal.erasure_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.derive_owners(dodo_internal.customers_of(old.user_id));
  return null;
end $$;

create trigger dodo_take_turn before update of erased_at or delete on public.erasures execute function dodo_internal.take_turn();
create trigger dodo_changed after update of erased_at or delete on public.erasures for each row
  execute function dodo_internal.erasure_changed();

-- Has the service take the steps again for the erased users of these customers.
create procedure dodo_internal.reopen_erasures(customers text[])
language plpgsql set search_path = '' as $$
begin
  update public.erasures set completed_at = null, next_attempt_at = now() where erased_at is not null
    and user_id in (select user_id from dodo_internal.user_customers where customer_id = any ($1) and tie <> 'past');
end $$;

-- An erased user's purchase turned up, or changed its status. It may be billing, or have details around it.
-- Or a subscription ended, which may have been the last to need their customer.
create function dodo_internal.erased_purchase_written() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if (new.is_erased or (select c.is_erased from public.customers c where c.dodo_customer_id = new.customer_id))
    and (old.is_erased, old.status, to_jsonb(old) -> 'unknown_at') is distinct from (new.is_erased, new.status, to_jsonb(new) -> 'unknown_at')
  then
    call dodo_internal.blank_around(array[new.customer_id]);
    call dodo_internal.reopen_erasures(array[new.customer_id]);
  end if;
  return null;
end $$;

create trigger dodo_erased after insert or update on public.subscriptions for each row
  when (new.is_erased or new.status = any (dodo_internal.statuses('ended'))) execute function dodo_internal.erased_purchase_written();
create trigger dodo_erased after insert or update on public.payments for each row
  when (new.is_erased) execute function dodo_internal.erased_purchase_written();

-- `sync` found a customer that our checkout made for a user, perhaps after their erasure.
create function dodo_internal.customer_claimed() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  call dodo_internal.blank_around(array[new.dodo_customer_id]);
  return null;
end $$;

create trigger dodo_take_turn before update of claimed_user_id on public.customers execute function dodo_internal.take_turn();
create trigger dodo_claimed after insert or update of claimed_user_id on public.customers for each row
  when (new.claimed_user_id is not null and not new.is_erased) execute function dodo_internal.customer_claimed();
