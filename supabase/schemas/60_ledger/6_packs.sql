-- Packs follow their payments: granted once, as `packs` then has the product, to whoever owns the
-- payment, less what was taken back.

create procedure dodo_internal.update_packs_of(payment text)
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into public.pack_grants (id, payment_id, product_id, meter, amount, granted_at, expires_at)
  select md5(jsonb_build_array(payment, k.product_id, k.meter)::text)::uuid, payment, k.product_id, k.meter,
         least(k.amount * bought.quantity, 9223372036854775807), paid.at, (paid.at at time zone 'UTC' + k.valid_for) at time zone 'UTC'
  from public.payments p
  cross join coalesce(p.created_at, p.event_at) paid (at)
  cross join dodo_internal.cart_lines(p.product_cart) bought
  join public.packs k on k.product_id = bought.product_id and paid.at >= coalesce(k.since, '-infinity')
  where p.payment_id = payment and p.status = 'succeeded'
    and not exists (select from public.pack_grants g where g.payment_id = payment and g.product_id = k.product_id)
  on conflict (id) do nothing;

  update public.pack_grants g
  set user_id = case when not p.is_erased then p.user_id end, taken_back = case
    when h.status is distinct from 'succeeded' or h.undone_by is not null then g.amount
    -- A refund does not name its items, so each pack in the cart loses the same share.
    when h.total_amount > 0 then round(g.amount::numeric * h.refunded_amount / h.total_amount)
    else 0 end
  from public.payments p join public.payment_history h using (payment_id)
  where g.payment_id = payment and p.payment_id = payment;
end $$;

create function dodo_internal.payment_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  if tg_op = 'DELETE' or old.payment_id <> new.payment_id then
    call dodo_internal.update_packs_of(old.payment_id);
    call dodo_internal.update_terms_of(array[old.payment_id]);
  end if;
  if tg_op <> 'DELETE' then
    call dodo_internal.update_packs_of(new.payment_id);
    call dodo_internal.update_terms_of(array[new.payment_id]);
  end if;
  return null;
end $$;

create trigger dodo_follow_packs after insert or update on public.payments for each row
  when (new.product_cart is not null) execute function dodo_internal.payment_changed();
create trigger dodo_follow_packs after insert or update or delete on public.refunds for each row
  execute function dodo_internal.payment_changed();
create trigger dodo_follow_packs after insert or update or delete on public.disputes for each row
  execute function dodo_internal.payment_changed();

create function dodo_internal.pack_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  payment text;
begin
  for payment in
    select payment_id from public.payments p
    where product_cart @> jsonb_build_array(jsonb_build_object('product_id', new.product_id))
      and coalesce(created_at, event_at) >= coalesce(new.since, '-infinity')
      and not exists (select from public.pack_grants g where g.payment_id = p.payment_id and g.product_id = new.product_id)
  loop
    call dodo_internal.update_packs_of(payment);
  end loop;
  return null;
end $$;

create trigger dodo_take_turn before insert or update on public.packs execute function dodo_internal.take_turn();
create trigger dodo_grant_for_the_past after insert or update on public.packs for each row
  execute function dodo_internal.pack_changed();
