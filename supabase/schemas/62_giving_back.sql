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
  source record;
  share bigint;
  to_credited bigint := 0;
  b record;
begin
  call dodo_internal.check_arguments(user_id, coalesce(amount, 1), key);
  select * into entry from public.ledger_entries
  where user_id = billing_give_back.user_id and key = billing_give_back.key and kind = 'spend';
  if not found then
    return jsonb_build_object('ok', false, 'given_back', 0, 'remaining', null, 'resets_at', null);
  end if;
  owed := coalesce(amount, entry.amount);
  if owed > entry.amount then
    raise exception 'amount is more than the % that this key spent', entry.amount using errcode = '22023';
  end if;

  totals := dodo_internal.open_meter(entry.user_id, entry.meter, owed, entry.key);
  update public.ledger_entries set given_back = owed
  where user_id = entry.user_id and key = entry.key and kind = 'spend' and given_back is null;
  if found then
    for source in
      select (taken ->> 'id')::uuid as id, (taken ->> 'amount')::bigint as amount, place::integer,
             case when (taken ->> 'expires')::boolean then 1 else 3 end as stage
      from jsonb_array_elements(entry.from_packs) with ordinality packs (taken, place)
      union all
      select null, entry.from_credited, null, 2
      order by stage desc, place desc
    loop
      share := least(owed, source.amount);
      owed := owed - share;
      if source.id is null then
        to_credited := share;
      else
        update dodo_internal.pack_use set spent = spent - share where grant_id = source.id;
        entry.from_packs := jsonb_set(entry.from_packs, array[(source.place - 1)::text, 'amount'], to_jsonb(source.amount - share));
      end if;
    end loop;

    -- What is still owed came from the allowance.
    update public.ledger_entries
    set from_allowance = from_allowance - owed, from_credited = from_credited - to_credited, from_packs = entry.from_packs
    where user_id = entry.user_id and key = entry.key and kind = 'spend';
    update dodo_internal.meters
    set credited = credited + to_credited, used = used - case when entry.created_at >= counted_from then owed else 0 end,
        used_once = used_once - case when entry.period = 'once' then owed else 0 end
    where user_id = entry.user_id and meter = entry.meter returning * into totals;
  end if;

  b := dodo_internal.balance(totals);
  return jsonb_build_object('ok', true, 'remaining', b.remaining, 'resets_at', b.resets_at, 'given_back', (
    select given_back from public.ledger_entries where user_id = entry.user_id and key = entry.key and kind = 'spend'));
end $$;

revoke all on function public.billing_give_back from public, anon, authenticated;
grant execute on function public.billing_give_back to service_role;
