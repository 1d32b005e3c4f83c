-- The steps of an erasure. The service takes them, with its calls to Dodo between.

-- The customers that the user is or was tied to. One is their own unless someone else has more of a claim to it.
create function dodo_internal.customers_of(who text) returns table (customer_id text, is_own boolean)
language sql stable set search_path = '' as $$
  with ties (id, is_link) as (
    select dodo_customer_id, true from public.users where supabase_user_id = $1
    union select linked_customer_id, true from public.erasures where user_id = $1
    union select unnest(customer_ids), false from public.erasures where user_id = $1
    union select customer_id, false from public.subscriptions where user_id = $1
    union select customer_id, false from public.payments where user_id = $1
  )
  select id, not exists (
    select from (
      select supabase_user_id, true from public.users where dodo_customer_id = tied.id
      union all select user_id, false from public.subscriptions where customer_id = tied.id
      union all select user_id, false from public.payments where customer_id = tied.id
    ) other (user_id, is_link)
    where other.user_id <> $1 and (other.is_link or not tied.is_link)
      and other.user_id not in (select user_id from public.erasures))
  from (select id, bool_or(is_link) as is_link from ties where id <> '' group by id) tied
$$;

-- Records the request and no more, so it never waits for Dodo or for the billing lock.
create function public.billing_erase(user_id text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if coalesce(user_id, '') = '' then
    raise exception 'user_id is empty' using errcode = '22023';
  end if;
  insert into public.erasures (user_id, linked_customer_id, customer_ids)
  values (billing_erase.user_id, (select dodo_customer_id from public.users where supabase_user_id = billing_erase.user_id),
    array(select customer_id from dodo_internal.customers_of(billing_erase.user_id)))
  on conflict on constraint erasures_pkey do update set completed_at = null, next_attempt_at = now();
end $$;

-- What the service must ask Dodo about, cancel and overwrite.
create function public.billing_erasure_scope(user_id text) returns json
language sql stable security definer set search_path = '' as $$
  with tied as (select * from dodo_internal.customers_of($1))
  select json_build_object(
    'customer_ids', array(select customer_id from tied),
    'own_customer_ids', array(select customer_id from tied where is_own),
    'billing_ids', array(
      select s.subscription_id from public.subscriptions s
      where s.customer_id in (select customer_id from tied) and s.status <> all (dodo_internal.statuses('ended'))
        and coalesce(s.user_id = $1, s.customer_id in (select customer_id from tied where is_own))
        -- Another app's subscription is not ours to end.
        and exists (select from public.subscription_access a where a.subscription_id = s.subscription_id)))
$$;

-- Writes to all that is about the user, which has the triggers look at it again.
create procedure dodo_internal.blank_all(who text)
language plpgsql set search_path = '' as $$
#variable_conflict use_variable
declare
  tied text[] := array(select customer_id from dodo_internal.customers_of(who));
  paid text[];
begin
  -- The updates below must not set all this off again.
  perform set_config('dodo_internal.is_blanking', 'on', true);
  insert into public.customers (dodo_customer_id, is_erased)
  select customer_id, true from dodo_internal.customers_of(who) where is_own order by customer_id
  on conflict (dodo_customer_id) do update set is_erased = true;
  update public.subscriptions set user_id = user_id where customer_id = any (tied) and coalesce(user_id = who, true);
  update public.payments set user_id = user_id where customer_id = any (tied) and coalesce(user_id = who, true);

  paid := array(select payment_id from public.payments where customer_id = any (tied) and is_erased);
  -- A refund or a dispute may have come before its payment, or without it.
  paid := paid || array(
    select data ->> 'payment_id' from dodo_internal.events_about(tied) where event_type like 'refund.%');
  update public.refunds set reason = reason where payment_id = any (paid);
  update public.disputes set remarks = remarks where payment_id = any (paid);
  update public.webhook_events set data = data
  where webhook_id in (select webhook_id from dodo_internal.events_about(tied || paid));
  perform set_config('dodo_internal.is_blanking', '', true);
end $$;

-- Removes the details, and with them the access. The attempt's lease starts anew.
create function public.billing_scrub(who text) returns json
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  -- This first write takes the billing lock, before any row's.
  update public.subscriptions set user_id = user_id where false;
  update public.erasures set erased_at = coalesce(erased_at, now()) where user_id = who;
  delete from public.manual_grants where user_id = who;
  update public.users set login_email_digest = null, login_seen_at = null where supabase_user_id = who;
  call dodo_internal.blank_all(who);
  update public.erasures set next_attempt_at = now() + interval '2 minutes' where user_id = who;
  return public.billing_erasure_scope(who);
end $$;

-- A purchase that turns up after the erasure, or comes back to life, may be billing: take the steps again.
create function dodo_internal.erase_again() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  who text;
begin
  if current_setting('dodo_internal.is_blanking', true) = 'on' or old.is_erased and new.status = any (dodo_internal.statuses('ended')) then
    return null;
  end if;
  for who in
    update public.erasures set completed_at = null, next_attempt_at = now()
    where erased_at is not null and (user_id = new.user_id or new.user_id is null and new.customer_id = any (customer_ids))
    returning user_id
  loop
    call dodo_internal.blank_all(who);
  end loop;
  return null;
end $$;

create trigger dodo_erase_new after insert on public.subscriptions for each row
  when (new.is_erased) execute function dodo_internal.erase_again();
create trigger dodo_erase_changed after update on public.subscriptions for each row
  when (new.is_erased and (not old.is_erased or new.status <> old.status))
  execute function dodo_internal.erase_again();
create trigger dodo_erase_new after insert on public.payments for each row
  when (new.is_erased) execute function dodo_internal.erase_again();
create trigger dodo_erase_changed after update on public.payments for each row
  when (new.is_erased and not old.is_erased) execute function dodo_internal.erase_again();

revoke all on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub from public, anon, authenticated;
grant execute on function public.billing_erase, public.billing_erasure_scope, public.billing_scrub to service_role;
