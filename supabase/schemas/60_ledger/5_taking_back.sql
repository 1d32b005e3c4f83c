-- Takes back what is left of one credit. Older credits count as spent first. Its key stays in use.

create function public.billing_take_back(user_id text, key text) returns jsonb
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_column
declare
  credit public.ledger_entries;
  totals dodo_internal.meters;
  taken bigint;
begin
  call dodo_internal.check_arguments(user_id, 1, key);
  select * into credit from public.ledger_entries where user_id = $1 and key = $2 and kind = 'credit';
  if not found then
    return jsonb_build_object('ok', false, 'taken_back', 0, 'meter', null, 'remaining', null);
  end if;
  totals := dodo_internal.open_meter(credit.user_id, credit.meter, credit.amount, credit.key);
  select least(e.amount - coalesce(e.given_back, 0), greatest(0, p.given - p.spent - coalesce((
    select sum(later.amount - coalesce(later.given_back, 0)) from public.ledger_entries later
    where later.user_id = $1 and later.meter = e.meter and later.kind = 'credit' and (later.created_at, later.key) > (e.created_at, e.key)), 0)))
  into taken from public.ledger_entries e join dodo_internal.credit_pots p on (p.user_id, p.meter) = (e.user_id, e.meter)
  where e.user_id = $1 and e.key = $2 and e.kind = 'credit';
  update public.ledger_entries set given_back = coalesce(given_back, 0) + taken where user_id = $1 and key = $2 and kind = 'credit';
  update dodo_internal.credit_pots set given = given - taken where user_id = $1 and meter = credit.meter;
  return jsonb_build_object('ok', true, 'taken_back', taken, 'meter', credit.meter, 'remaining', (dodo_internal.balance(totals)).remaining);
end $$;

revoke all on function public.billing_take_back from public, anon, authenticated;
grant execute on function public.billing_take_back to service_role;
