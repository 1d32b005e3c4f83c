-- Returns a spend to where it took from, last taken first, so that a part given back leaves things
-- as a smaller spend would have. A window that is over, or a pack that is gone, gains nothing by it.

create function public.billing_give_back(user_id text, key text, amount bigint default null) returns jsonb
language plpgsql security definer
set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
#variable_conflict use_column
declare
  entry public.ledger_entries;
  totals dodo_internal.meters;
  owed bigint;
  pot record;
  share bigint;
  b record;
begin
  call dodo_internal.check_arguments(user_id, coalesce(amount, 1), key);
  -- Only the entry tells which meter to lock, and it may change until that is locked.
  loop
    select * into entry from public.ledger_entries
    where user_id = billing_give_back.user_id and key = billing_give_back.key and kind = 'spend';
    if not found then
      return jsonb_build_object('ok', false, 'given_back', 0, 'remaining', null, 'resets_at', null);
    end if;
    exit when entry.meter = totals.meter;
    totals := dodo_internal.open_meter(entry.user_id, entry.meter, entry.amount, entry.key);
  end loop;
  owed := coalesce(amount, entry.amount);
  if owed > entry.amount then
    raise exception 'amount is more than the % that this key spent', entry.amount using errcode = '22023';
  end if;

  if entry.given_back is null then
    entry.given_back := owed;
    for pot in
      select taken.* from dodo_internal.pots_of(entry) taken
      order by (select turn from dodo_internal.credits c where c.id = taken.id) desc, taken.id desc
    loop
      share := least(owed, pot.amount);
      owed := owed - share;
      update dodo_internal.credit_pots set spent = spent - share where id = pot.id;
      if pot.place is null then
        entry.from_credited := pot.amount - share;
      else
        entry.from_packs := jsonb_set(entry.from_packs, array[pot.place::text, 'amount'], to_jsonb(pot.amount - share));
      end if;
    end loop;

    -- What is still owed came from the allowance.
    update public.ledger_entries
    set given_back = entry.given_back, from_allowance = from_allowance - owed, from_credited = entry.from_credited, from_packs = entry.from_packs
    where user_id = entry.user_id and key = entry.key and kind = 'spend';
    update dodo_internal.meters
    set used = used - case when coalesce(entry.counted_at, entry.created_at) >= counted_from then owed else 0 end,
        -- Only a share of an earlier spend was carried over, so that is counted anew.
        counted_from = case when coalesce(entry.counted_at, entry.created_at) >= counted_from or carried_from is null then counted_from end,
        known_during = null,
        used_once = used_once - case when entry.period = 'once' then owed else 0 end
    where user_id = entry.user_id and meter = entry.meter returning * into totals;
  end if;

  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', (b.totals).resets_at, 'given_back', entry.given_back);
end $$;

revoke all on function public.billing_give_back from public, anon, authenticated;
grant execute on function public.billing_give_back to service_role;
