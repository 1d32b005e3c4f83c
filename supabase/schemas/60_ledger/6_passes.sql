-- Passes and plans for life follow their payments. A term is fixed once, and a pass starts when the one before it ends.

create function dodo_internal.cart_lines(cart jsonb) returns table (product_id text, quantity numeric)
language plpgsql immutable rows 1 set search_path = '' as $$
begin
  return query
  select line ->> 'product_id', sum(coalesce(substring(line ->> 'quantity' from '^(\d{1,10})(?:\.0*)?$')::bigint, 1))
  from jsonb_path_query(cart, '$[*] ? (exists (@.product_id))') line group by 1;
end $$;

-- A pass ends at the latest of these: for it and each pass before it, when that was bought plus all lengths from there on.
create procedure dodo_internal.line_up_passes(user_ids text[])
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
begin
  update dodo_internal.bought_terms t set ends_at = lined.ends_at from (
    -- No later than the year 9999.
    select payment_id, product_id, to_timestamp(least(total + max(bought_at - total + seconds) over earlier, 253402214400)) as ends_at
    from (
      select t.payment_id, t.product_id, t.seconds, p.user_id, l.tier, paid.at as bought_at,
        sum(t.seconds) over (partition by p.user_id, l.tier order by paid.at, t.payment_id, t.product_id) as total
      from public.payments p cross join extract(epoch from coalesce(p.created_at, p.event_at)) paid (at)
      join dodo_internal.bought_terms t on t.payment_id = p.payment_id and t.seconds is not null
      join public.plans l on l.product_id = t.product_id
      where p.user_id = any (user_ids) and p.product_cart is not null
        and (select h.status = 'succeeded' and h.undone_by is null from public.payment_history h where h.payment_id = t.payment_id)
        and not exists (select from public.products r where r.product_id = t.product_id and r.is_recurring)
    ) passes window earlier as (partition by user_id, tier order by total)
  ) lined
  where (t.payment_id, t.product_id) = (lined.payment_id, lined.product_id) and t.ends_at is distinct from lined.ends_at;
end $$;

create procedure dodo_internal.update_terms_of(payment_ids text[])
language plpgsql set search_path = '' set enable_seqscan = off set jit = off as $$
#variable_conflict use_variable
declare
  holders text[];
begin
  insert into dodo_internal.bought_terms (payment_id, product_id, seconds)
  select p.payment_id, l.product_id, case
    -- By the calendar, unless that would run past its end.
    when extract(epoch from l.valid_for) * bought.quantity < 1e11 and isfinite(paid.at)
      then extract(epoch from paid.at + l.valid_for * bought.quantity - paid.at)
    else extract(epoch from l.valid_for) * bought.quantity end
  from public.payments p
  cross join timezone('UTC', coalesce(p.created_at, p.event_at)) paid (at)
  cross join dodo_internal.cart_lines(p.product_cart) bought
  join public.plans l on l.product_id = bought.product_id
  where p.payment_id = any (payment_ids) and p.status = 'succeeded'
  on conflict do nothing;
  holders := array(
    select distinct p.user_id from dodo_internal.bought_terms t join public.payments p using (payment_id)
    where t.payment_id = any (payment_ids) and t.seconds is not null);
  if holders <> '{}' then
    call dodo_internal.line_up_passes(holders);
  end if;
end $$;

-- The passes that its last owner keeps move up.
create function dodo_internal.cart_left() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.line_up_passes(array[old.user_id]);
  return null;
end $$;

create trigger dodo_follow_passes after update on public.payments for each row
  when (old.product_cart is not null and old.user_id is distinct from new.user_id and old.user_id is not null) execute function dodo_internal.cart_left();
create trigger dodo_follow_deleted after delete on public.payments for each row
  when (old.product_cart is not null) execute function dodo_internal.cart_left();

create function dodo_internal.plan_changed() returns trigger
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  payment_ids text[] := array(select payment_id from public.payments
    where product_cart @> jsonb_build_array(jsonb_build_object('product_id', coalesce(new.product_id, old.product_id))));
begin
  call dodo_internal.update_terms_of(payment_ids);
  return null;
end $$;

create trigger dodo_grant_for_the_past after insert or update of product_id, tier or delete on public.plans for each row
  execute function dodo_internal.plan_changed();
