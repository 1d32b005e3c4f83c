-- The ledger of schema version 3. supabase/schemas has it by topic.

call dodo_internal.lock_everything();

create or replace procedure dodo_internal.settle_packs(payment text)
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  insert into public.pack_grants (id, payment_id, product_id, meter, amount, granted_at, expires_at)
  select md5(jsonb_build_array(payment, k.product_id, k.meter)::text)::uuid, payment, k.product_id, k.meter,
         least(k.amount * bought.quantity, 9223372036854775807), paid.at, (paid.at at time zone 'UTC' + k.valid_for) at time zone 'UTC'
  from public.payments p
  cross join coalesce(p.created_at, p.event_at) paid (at)
  cross join lateral (
    select line ->> 'product_id', sum(coalesce(substring(line ->> 'quantity' from '^(\d{1,10})(?:\.0*)?$')::bigint, 1))
    from jsonb_path_query(p.product_cart, '$[*] ? (exists (@.product_id))') line group by 1
  ) bought (product_id, quantity)
  join public.packs k on k.product_id = bought.product_id and paid.at >= coalesce(k.since, '-infinity')
  where p.payment_id = payment and p.status = 'succeeded'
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

-- Postgres lets everyone run a new function.
revoke all on all routines in schema dodo_internal from public;

notify pgrst, 'reload schema';
