-- Credits, from packs and from billing_credit alike.

-- What is left in each pot. Pots are spent by `turn` and then `id`: packs that expire, soonest first,
-- then what was credited, then the other packs, which a buyer may yet want refunded.
create view dodo_internal.credits as
select g.user_id, g.meter, g.id, true as is_pack, g.expires_at, array[coalesce(g.expires_at, 'infinity'), g.granted_at] as turn,
       case when g.expires_at <= now() then 0 else greatest(g.amount - g.taken_back - coalesce(p.spent, 0), 0) end as left_over
from public.pack_grants g left join dodo_internal.credit_pots p using (id)
union all
select user_id, meter, id, false, null, '{infinity, -infinity}', given - spent
from dodo_internal.credit_pots where user_id is not null;

-- Locks the pots that pay what the allowance left uncovered, and notes them in the entry. Null if
-- they fall short. A pack can change owners, so another user's spend may hold its pot: what is left
-- counts only once it is locked.
create function dodo_internal.reserve_credits(entry public.ledger_entries) returns public.ledger_entries
language plpgsql set search_path = '' as $$
declare
  owed bigint := entry.amount - entry.from_allowance;
  pot record;
  taken bigint;
begin
  for pot in
    select * from dodo_internal.credits where user_id = entry.user_id and meter = entry.meter and left_over > 0 order by turn, id
  loop
    insert into dodo_internal.credit_pots (id) values (pot.id) on conflict (id) do update set spent = 0 where false;
    taken := least(owed, coalesce((select left_over from dodo_internal.credits where id = pot.id and user_id = entry.user_id), 0));
    if not pot.is_pack then
      entry.from_credited := taken;
    elsif taken > 0 then
      entry.from_packs := coalesce(entry.from_packs, '[]')
        || jsonb_build_object('id', pot.id, 'amount', taken, 'expires', pot.expires_at is not null);
    end if;
    owed := owed - taken;
    if owed = 0 then
      return entry;
    end if;
  end loop;
  return null;
end $$;

-- The pots that an entry takes from. `place` is a pack's index in `from_packs`.
create function dodo_internal.pots_of(entry public.ledger_entries) returns table (id uuid, amount bigint, place integer)
language plpgsql stable rows 1 set search_path = '' as $$
begin
  return query
  select (taken ->> 'id')::uuid, (taken ->> 'amount')::bigint, (ordinality - 1)::integer
  from jsonb_array_elements(entry.from_packs) with ordinality packs (taken)
  union all
  select p.id, entry.from_credited, null from dodo_internal.credit_pots p
  where p.user_id = entry.user_id and p.meter = entry.meter and entry.from_credited > 0;
end $$;
