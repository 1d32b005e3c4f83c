-- Takes back what is left of one credit, once. Older credits count as spent first. Its key stays in use.

create function public.billing_take_back(user_id text, key text) returns jsonb
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_column
declare
  credit public.ledger_entries;
  totals dodo_internal.meters;
begin
  call dodo_internal.check_arguments(user_id, 1, key);
  select * into credit from public.ledger_entries where user_id = $1 and key = $2 and kind = 'credit';
  if not found then
    return jsonb_build_object('ok', false, 'taken_back', 0, 'meter', null, 'remaining', null);
  end if;
  totals := dodo_internal.open_meter(credit.user_id, credit.meter, credit.amount, credit.key);
  update public.ledger_entries set given_back = least(amount, greatest(0, (
    select p.given - p.spent - coalesce((
      select sum(e.amount - coalesce(e.given_back, 0)) from public.ledger_entries e
      where e.user_id = $1 and e.meter = credit.meter and e.kind = 'credit' and (e.created_at, e.key) > (credit.created_at, credit.key)), 0)
    from dodo_internal.credit_pots p where p.user_id = $1 and p.meter = credit.meter)))
  where user_id = $1 and key = $2 and kind = 'credit' and given_back is null returning given_back into credit.given_back;
  if found then
    update dodo_internal.credit_pots set given = given - credit.given_back where user_id = $1 and meter = credit.meter;
  end if;
  return jsonb_build_object('ok', true, 'meter', credit.meter, 'remaining', (dodo_internal.balance(totals)).remaining,
    'taken_back', (select given_back from public.ledger_entries where user_id = $1 and key = $2 and kind = 'credit'));
end $$;

revoke all on function public.billing_take_back from public, anon, authenticated;
grant execute on function public.billing_take_back to service_role;
