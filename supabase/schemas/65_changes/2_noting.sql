-- A write notes whom it concerns, and no more. The app's own triggers run later, in the review.

-- Whether to tell the app of something that we learn now. A webhook about a purchase is always news,
-- and an import only within three days. Money has that limit however we learn of it, and must also
-- have moved after this schema went in, so that no commission is paid twice.
create function dodo_internal.is_news(happened_at timestamptz, is_import boolean, is_money boolean, learned_at timestamptz default now())
returns boolean language plpgsql stable set search_path = '' as $$
begin
  if not (is_import or is_money) then
    return true;
  end if;
  return coalesce(happened_at > learned_at - interval '72 hours', not is_money)
    and not (is_money and exists (select from dodo_internal.announcing where happened_at < since and (is_import or not was_database_new)));
end $$;

create function dodo_internal.note_subscriptions() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  quiet_ids text[];
begin
  -- An upsert runs this for its inserts and for its updates, and usually has only one kind.
  if not exists (select from new_rows) then
    return null;
  end if;
  with seen as (
    select s.user_id, case when not s.is_erased then s.subscription_id end as subscription_id,
      -- A first purchase that is declined is no failure of a payment that was owed.
      case when s.status = 'active' then false when s.status = any (dodo_internal.statuses('hold')) and s.hold_cause <> 'purchase' then true end as is_failing,
      case when s.status = any (dodo_internal.statuses('open')) then s.cancel_at_next_billing_date is true
           when s.status = 'cancelled' and s.cancel_at_next_billing_date and s.next_billing_date > now() then true end as is_cancelling,
      -- If a later import changes anything, `dodo_note_changed` says so.
      case when s.status = 'pending' then null
           when s.event_tiebreak <> '' or s.event_at = 'epoch' then true
           when tg_op = 'INSERT' then dodo_internal.is_news(greatest(s.created_at, s.on_hold_since, s.paused_at, s.cancelled_at), true, false) end as is_news
    from new_rows s
  ), noted as (
    insert into dodo_internal.reviews (user_id, subscription_id, is_failing, is_cancelling, is_news) select * from seen where user_id is not null
  ), taken_as_told as (
    insert into dodo_internal.announced
    select subscription_id, type, true from seen, lateral (values (is_failing, 'payment.needed'), (is_cancelling, 'cancel.scheduled')) told (holds, type)
    where holds and not is_news and subscription_id is not null on conflict do nothing
  )
  select array_agg(subscription_id) into quiet_ids from seen where not is_news;
  if quiet_ids is not null then
    insert into dodo_internal.announced select subscription_id, 'trial.ending', true from dodo_internal.ending_trials
    where subscription_id = any (quiet_ids) on conflict do nothing;
  end if;
  return null;
end $$;

create trigger dodo_note_inserted after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();
create trigger dodo_note_updated after update on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();

-- An import can only guess when a hold began. Its webhook may show that the hold is news after all.
create function dodo_internal.note_later_hold() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  delete from dodo_internal.announced
  where subscription_id = new.subscription_id and type = 'payment.needed' and was_skipped and dodo_internal.is_news(new.on_hold_since, true, false);
  return null;
end $$;

create trigger dodo_note_later_hold after update on public.subscriptions for each row
  when (new.on_hold_since > old.on_hold_since) execute function dodo_internal.note_later_hold();

create function dodo_internal.note_owners() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id)
  select owner from unnest(array[old.user_id, nullif(new.user_id, old.user_id)]) owner where owner is not null;
  return null;
end $$;

create trigger dodo_note_changed after update on public.subscriptions for each row
  when (old.user_id is distinct from new.user_id or new.event_tiebreak = ''
    and (old.status, old.product_id, old.next_billing_date, old.cancel_at_next_billing_date, old.is_erased)
      is distinct from (new.status, new.product_id, new.next_billing_date, new.cancel_at_next_billing_date, new.is_erased))
  execute function dodo_internal.note_owners();
create trigger dodo_note_deleted after delete on public.subscriptions for each row execute function dodo_internal.note_owners();
create trigger dodo_note_changed after update on public.payments for each row
  when ((old.user_id, old.status) is distinct from (new.user_id, new.status)) execute function dodo_internal.note_owners();
create trigger dodo_note_deleted after delete on public.payments for each row execute function dodo_internal.note_owners();
create trigger dodo_note after insert or update or delete on public.manual_grants for each row execute function dodo_internal.note_owners();

-- Only a payment with a cart can give a tier by itself.
create function dodo_internal.note_payment() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id, is_news) values (new.user_id, case when tg_op = 'INSERT' and new.product_cart is not null then
    dodo_internal.is_news(new.created_at, new.event_tiebreak = '' and new.event_at > 'epoch', false) end);
  return null;
end $$;

create trigger dodo_note after insert or update on public.payments for each row
  when (new.user_id is not null) execute function dodo_internal.note_payment();

create function dodo_internal.note_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into dodo_internal.reviews (user_id, is_news)
  select user_id, case when tg_op <> 'UPDATE' or new.event_tiebreak <> '' then true end
  from public.payments where payment_id in (old.payment_id, new.payment_id) and user_id is not null;
  return null;
end $$;

create trigger dodo_note after insert or update or delete on public.refunds for each row execute function dodo_internal.note_reversal();
create trigger dodo_note after insert or update or delete on public.disputes for each row execute function dodo_internal.note_reversal();

-- Runs for a write that shows money as moved.
create function dodo_internal.note_money() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  is_import boolean := new.event_tiebreak = '';
  -- An import is dated to when it was read, so it goes by `created_at`.
  happened_at timestamptz := case when is_import then new.created_at else new.event_at end;
  had_moved boolean;
  own_id text := new.payment_id;
begin
  if tg_table_name = 'disputes' then
    had_moved := old.dispute_status = any (dodo_internal.statuses('charged back'));
    own_id := new.dispute_id;
    -- A dispute is lost weeks after it was opened. If we knew it as open, that is now.
    happened_at := case when not had_moved and new.event_at > old.event_at then new.event_at else happened_at end;
  else
    had_moved := old.status = 'succeeded';
  end if;
  if tg_table_name = 'refunds' then
    own_id := new.refund_id;
  end if;
  -- After the write, that it has just moved. Before it, that only an import had said so.
  if coalesce(had_moved, false) = (tg_when = 'BEFORE') and dodo_internal.is_news(happened_at, is_import, true) then
    insert into dodo_internal.money_moves values (tg_table_name, own_id, new.payment_id, happened_at) on conflict do nothing;
    if found and tg_when = 'BEFORE' then
      insert into dodo_internal.reviews (user_id) select p.user_id from public.payments p where p.payment_id = new.payment_id and p.user_id is not null;
    end if;
  end if;
  return new;
end $$;

create trigger dodo_note_money after insert or update on public.payments for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.refunds for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.disputes for each row
  when (new.dispute_status = any (dodo_internal.statuses('charged back'))) execute function dodo_internal.note_money();

-- The webhook says when the money moved, which an import that came first could not. It is usually
-- outdated by then, so these run before the triggers that drop it.
create trigger dodo_late_webhook before update on public.payments for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_late_webhook before update on public.refunds for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_late_webhook before update on public.disputes for each row
  when (old.event_tiebreak = '' and new.event_tiebreak <> '' and new.dispute_status = any (dodo_internal.statuses('charged back')))
  execute function dodo_internal.note_money();

create function dodo_internal.note_everyone() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  -- Whether a product recurs matters only if it buys a tier.
  if tg_table_name = 'products' then
    if new.is_recurring is not distinct from old.is_recurring
      or not exists (select from public.plans where product_id = coalesce(new.product_id, old.product_id))
    then
      return null;
    end if;
  end if;
  insert into dodo_internal.full_reviews default values;
  return null;
end $$;

create trigger dodo_note after insert or update or delete or truncate on public.plans execute function dodo_internal.note_everyone();
create trigger dodo_note after update of name, rank on public.tiers execute function dodo_internal.note_everyone();
create trigger dodo_note after insert or update on public.billing_settings execute function dodo_internal.note_everyone();
create trigger dodo_note after insert or update or delete on public.products for each row execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.subscriptions execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.payments execute function dodo_internal.note_everyone();
create trigger dodo_note_truncated after truncate on public.manual_grants execute function dodo_internal.note_everyone();
