-- Newer wins for subscriptions and payments too, but an outdated event can still add to what a row
-- knows. So each piece sees the row as `stored`, the `incoming` write, and the `merged` result.
--
-- Here and in later files, `enable_seqscan = off` keeps a plan that was cached while a table was
-- small from scanning it once it is large.

create function dodo_internal.merge_subscription() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  outdated boolean := (new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak);
  merged public.subscriptions := new;
begin
  if outdated then
    merged := dodo_internal.fill_import(old, new, '{past_due_ends_at, expires_at, addons}');
  end if;
  if merged.event_tiebreak = '' and merged.past_due_ends_at is not null then
    merged.past_due_ends_at := dodo_internal.deadline_after_import(merged, old);
  end if;
  if old.unknown_at is not null and new.event_at > old.event_at then
    merged.unknown_at := null;
  end if;
  merged := dodo_internal.merge_owner(merged, old, new, null);
  merged := dodo_internal.merge_history(merged, old, new);
  if merged.has_reversals then
    merged := dodo_internal.merge_reversals(merged);
  end if;
  if merged.is_erased then
    -- An upsert comes here as an insert first, before the stored row shows whose it really is.
    if tg_op = 'UPDATE' or not exists (select from public.subscriptions where subscription_id = new.subscription_id) then
      merged := dodo_internal.row_without_details(merged);
    end if;
  end if;
  if outdated and merged *= old then
    return null;
  end if;
  return merged;
end $$;

create function dodo_internal.merge_payment() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  outdated boolean := (new.event_at, new.event_tiebreak) < (old.event_at, old.event_tiebreak);
  merged public.payments := new;
begin
  if outdated then
    merged := dodo_internal.fill_import(old, new, '{
      webhook_data, business_id, billing, tax, settlement_amount, settlement_tax, settlement_currency, product_cart,
      refunds, disputes, error_code, error_message, payment_link, discount_id, card_issuing_country, card_type,
      is_update_payment_method, charge_type}');
  end if;
  merged := dodo_internal.merge_owner(merged, old, new, merged.subscription_id);
  if merged.is_erased then
    if tg_op = 'UPDATE' or not exists (select from public.payments where payment_id = new.payment_id) then
      merged := dodo_internal.row_without_details(merged);
    end if;
  end if;
  if outdated and merged *= old then
    return null;
  end if;
  return merged;
end $$;

create trigger dodo_merge before insert or update on public.subscriptions for each row
  execute function dodo_internal.merge_subscription();
create trigger dodo_merge before insert or update on public.payments for each row
  execute function dodo_internal.merge_payment();
