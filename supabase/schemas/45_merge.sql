-- The latest moment at which a status rules out an ongoing hold. The two that lead up to a hold
-- lose a tie with it, so they count from just before their event.
create function dodo_internal.off_hold_at(status text, event_at timestamptz) returns timestamptz
language sql stable set search_path = ''
return case
  when status in ('pending', 'past_due') then event_at - interval '1 microsecond'
  when status <> 'on_hold' then event_at
end;

-- Newer wins for subscriptions and payments too, but an outdated event can still tell us who the
-- owner is and when a hold began. The trigger's arguments are the columns Dodo's API leaves out.
--
-- Here and below, `enable_seqscan = off` keeps a plan cached while a table was small from
-- scanning it once it is large.
create function dodo_internal.merge_purchase() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
declare
  incoming record := new;
  outdated boolean := (new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak);
begin
  if outdated then
    new := old;
    -- An import overtook this webhook and agrees with it: take what only the webhook carries.
    if old.event_tiebreak = '' and old.status = incoming.status then
      new := jsonb_populate_record(old, (
        select jsonb_object_agg(key, value) from jsonb_each(to_jsonb(incoming))
        where key = any (tg_argv) and to_jsonb(old) -> key = 'null'));
    end if;
  end if;

  -- Writing user_id by hand is a claim too, and clearing it withdraws the claim.
  if incoming.user_id is distinct from old.user_id then
    incoming.claimed_user_id := incoming.user_id;
    incoming.claimed_at := case when incoming.user_id is not null then now() end;
  end if;
  if incoming.claimed_user_id is distinct from old.claimed_user_id and incoming.claimed_user_id is not null then
    insert into public.users (supabase_user_id) values (incoming.claimed_user_id) on conflict do nothing;
  end if;
  if incoming.user_id is distinct from old.user_id or old.claimed_at is null
    or (incoming.claimed_at, incoming.claimed_user_id collate "C") > (old.claimed_at, old.claimed_user_id)
  then
    new.claimed_user_id := incoming.claimed_user_id;
    new.claimed_at := incoming.claimed_at;
  else
    new.claimed_user_id := old.claimed_user_id;
    new.claimed_at := old.claimed_at;
  end if;

  new.user_id := new.claimed_user_id;
  if new.user_id is null and tg_table_name = 'payments' then
    -- A renewal may lack the metadata of its subscription.
    select claimed_user_id into new.user_id from public.subscriptions where subscription_id = new.subscription_id;
  end if;
  if new.user_id is null then
    select supabase_user_id into new.user_id from public.users where dodo_customer_id = new.customer_id
    order by deleted_at is not null, created_at, supabase_user_id limit 1;
  end if;

  if tg_table_name = 'subscriptions' then
    if new.status = 'on_hold' then
      new.off_hold_at := greatest(old.off_hold_at,
        dodo_internal.off_hold_at(old.status, old.event_at),
        dodo_internal.off_hold_at(incoming.status, incoming.event_at));
      select coalesce(array_agg(distinct held_at order by held_at), array[new.event_at]) into new.on_hold_times
      from unnest(old.on_hold_times || case when incoming.status = 'on_hold' then coalesce(incoming.on_hold_since, now()) end) held_at
      where held_at > coalesce(new.off_hold_at, '-infinity');
      new.on_hold_since := new.on_hold_times[1];
    else
      new.off_hold_at := null;
      new.on_hold_times := null;
      new.on_hold_since := null;
    end if;
  end if;

  if outdated then
    if new *= old then
      return null;
    end if;
  end if;
  return new;
end $$;

create trigger dodo_newer_wins before insert or update on public.subscriptions for each row
  execute function dodo_internal.merge_purchase('past_due_ends_at', 'expires_at', 'addons');
create trigger dodo_newer_wins before insert or update on public.payments for each row
  execute function dodo_internal.merge_purchase(
    'webhook_data', 'business_id', 'billing', 'tax', 'settlement_amount', 'settlement_tax', 'settlement_currency',
    'product_cart', 'refunds', 'disputes', 'error_code', 'error_message', 'payment_link', 'discount_id',
    'card_issuing_country', 'card_type');
