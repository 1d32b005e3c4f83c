-- A write notes whom it concerns, and no more. The app's own triggers run later, in the review.

-- A first purchase that is declined is no failure of a payment that was owed.
create function dodo_internal.note_subscriptions() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id, subscription_id, is_failing, is_cancelling)
  select s.user_id, case when not s.is_erased then s.subscription_id end,
    case when s.status = 'active' then false
         when s.status = any (dodo_internal.statuses('hold')) and s.hold_cause <> 'purchase' then true end,
    case when s.status = any (dodo_internal.statuses('open')) then s.cancel_at_next_billing_date is true
         when s.status = 'cancelled' and s.cancel_at_next_billing_date and s.next_billing_date > now() then true end
  from new_rows s where s.user_id is not null;
  return null;
end $$;

create trigger dodo_note_inserted after insert on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();
create trigger dodo_note_updated after update on public.subscriptions
  referencing new table as new_rows execute function dodo_internal.note_subscriptions();

create function dodo_internal.note_owners() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.reviews (user_id)
  select owner from unnest(array[old.user_id, nullif(new.user_id, old.user_id)]) owner where owner is not null;
  return null;
end $$;

create trigger dodo_note_moved after update on public.subscriptions for each row
  when (old.user_id is distinct from new.user_id) execute function dodo_internal.note_owners();
create trigger dodo_note_deleted after delete on public.subscriptions for each row execute function dodo_internal.note_owners();
create trigger dodo_note after insert or update or delete on public.payments for each row execute function dodo_internal.note_owners();
create trigger dodo_note after insert or update or delete on public.manual_grants for each row execute function dodo_internal.note_owners();

create function dodo_internal.note_reversal() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into dodo_internal.reviews (user_id)
  select user_id from public.payments where payment_id in (old.payment_id, new.payment_id) and user_id is not null;
  return null;
end $$;

create trigger dodo_note after insert or update or delete on public.refunds for each row execute function dodo_internal.note_reversal();
create trigger dodo_note after insert or update or delete on public.disputes for each row execute function dodo_internal.note_reversal();

-- An import is dated to when it was read, so it goes by `created_at`.
create function dodo_internal.note_money() returns trigger
language plpgsql security definer set search_path = '' as $$
declare
  happened_at timestamptz := case when new.event_tiebreak = '' then new.created_at else new.event_at end;
  had_moved boolean;
  own_id text := new.payment_id;
begin
  if tg_table_name = 'disputes' then
    had_moved := old.dispute_status = any (dodo_internal.statuses('charged back'));
    own_id := new.dispute_id;
  else
    had_moved := old.status = 'succeeded';
  end if;
  if tg_table_name = 'refunds' then
    own_id := new.refund_id;
  end if;
  if had_moved is not true and happened_at > now() - interval '72 hours' and not exists (
    select from dodo_internal.announcing where happened_at < since and (new.event_tiebreak = '' or not was_database_new))
  then
    insert into dodo_internal.money_moves values (tg_table_name, own_id, new.payment_id, happened_at) on conflict do nothing;
  end if;
  return null;
end $$;

create trigger dodo_note_money after insert or update on public.payments for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.refunds for each row
  when (new.status = 'succeeded') execute function dodo_internal.note_money();
create trigger dodo_note_money after insert or update on public.disputes for each row
  when (new.dispute_status = any (dodo_internal.statuses('charged back'))) execute function dodo_internal.note_money();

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
