-- How accounts stand right now.

-- What a notice shows as `before` and `after`.
create type dodo_internal.account as (tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz);

-- `due_at` is when the clock alone next changes something.
create function dodo_internal.accounts_now(user_ids text[]) returns table (
  user_id text, tier text, active boolean, needs_payment boolean, will_renew boolean, access_ends_at timestamptz,
  current_period_ends_at timestamptz, has_had_something boolean, due_at timestamptz)
language plpgsql stable set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
  return query
  select a.user_id, a.tier, a.active, (a.subscription ->> 'needs_payment' = 'true') is true, (a.subscription ->> 'will_renew' = 'true') is true,
    a.access_ends_at, (a.subscription ->> 'next_billing_date')::timestamptz,
    a.active or exists (select from public.subscriptions s where s.user_id = a.user_id and s.status not in ('pending', 'failed'))
      or exists (select from public.payments p where p.user_id = a.user_id and p.status = 'succeeded')
      or exists (select from public.manual_grants g where g.user_id = a.user_id),
    nullif(granted.due_at, 'infinity')
  from public.billing_access_details($1) a
  cross join lateral (
    select least(min(g.ends_at), min(g.trial_ends_at - interval '72 hours') filter (where g.trial_ends_at - interval '72 hours' > now())) as due_at
    from public.active_grants g where g.user_id = a.user_id
  ) granted;
end $$;
