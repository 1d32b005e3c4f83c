-- Deletes some spends from before `cutoff`, and returns how many. No window is longer than 31 days,
-- so a balance never needs an older one. Credits stay, since their keys must hold for good.

create function public.billing_prune_ledger(cutoff timestamptz) returns bigint
language sql security definer set search_path = '' as $$
  with deleted as (
    delete from public.ledger_entries where ctid = any (array(
      select ctid from public.ledger_entries
      where kind = 'spend' and created_at < least(cutoff, now() - interval '32 days') limit 20000))
    returning 1)
  select count(*) from deleted
$$;

revoke all on function public.billing_prune_ledger from public, anon, authenticated;
grant execute on function public.billing_prune_ledger to service_role;
