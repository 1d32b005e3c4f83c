-- The outbox. Only a user's oldest waiting notice can be claimed, which keeps theirs in order.

create view dodo_internal.sendable_notices as
select id, next_attempt_at, is_low_priority from public.billing_changes c
where next_attempt_at is not null and id = (
  select id from public.billing_changes oldest where oldest.user_id = c.user_id and oldest.next_attempt_at is not null order by oldest.id limit 1);

-- Records how the last attempts went, then leases up to `how_many` more. `outcomes` has an `id` for
-- each, an `error` unless it was taken, and the seconds of a `retry_after` if the app named any. It also
-- returns the seconds until the next is due.
create function public.billing_claim_notices(outcomes jsonb, how_many integer) returns json
language plpgsql security definer set search_path = '' set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off
set timezone = 'UTC' as $$
declare
  sent_to text[];
  outcome record;
  retried public.billing_changes;
  is_low boolean;
  notices json[] := '{}';
begin
  -- One caller at a time, so that no notice is leased twice.
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal.notices', 0));
  with sent as (
    update public.billing_changes set sent_at = now(), next_attempt_at = null, error_message = null
    where id = any (array(select id from jsonb_to_recordset(outcomes) o (id bigint, error text) where error is null)) returning user_id
  )
  select array_agg(user_id) into sent_to from sent;
  -- Those that were put off behind one, which the operator then sent early.
  update public.billing_changes set next_attempt_at = now() where user_id = any (sent_to) and next_attempt_at > now() and attempts = 0;

  for outcome in select * from jsonb_to_recordset(outcomes) o (id bigint, error text, retry_after float8) where error is not null loop
    update public.billing_changes
    set error_message = outcome.error, is_low_priority = true, next_attempt_at = case when retry_until > now() then
      -- Up to a fifth more at random, so that notices which failed together do not come back together.
      now() + (1 + random() / 5) * greatest(
        least(interval '5 seconds' * 2 ^ least(attempts - 1, 16), interval '6 hours'), least(coalesce(outcome.retry_after, 0), 86400) * interval '1 second') end
    where id = outcome.id and next_attempt_at is not null returning * into retried;
    -- Those behind it need not be looked at until then.
    update public.billing_changes set next_attempt_at = retried.next_attempt_at where id = any (array(
      select id from public.billing_changes
      where user_id = retried.user_id and id > retried.id and next_attempt_at < retried.next_attempt_at for update skip locked));
  end loop;

  foreach is_low in array array[false, true] loop
    with leased as (
      -- The lease outlasts the service's wait for a reply.
      update public.billing_changes set attempts = attempts + 1, next_attempt_at = now() + interval '30 seconds'
      where id = any (array(
        select id from dodo_internal.sendable_notices where is_low_priority = is_low and next_attempt_at <= now()
        -- Some of the service's places stay free for fresh notices, however many retries hang.
        order by next_attempt_at limit greatest(how_many - cardinality(notices) - case when is_low then 16 else 0 end, 0) for update skip locked))
      returning id, type, data, created_at
    )
    select notices || array_agg(to_json(leased.*)) into notices from leased;
  end loop;

  return json_build_object('notices', notices, 'wait', date_part('epoch', least(now() + interval '1 hour', (
    select min((select min(next_attempt_at) from public.billing_changes where is_low_priority = low and next_attempt_at > now()))
    from unnest(array[false, true]) low)) - now()));
end $$;

create view dodo_internal.unsent_notices as
select 'waiting' as state, id, user_id, error_message, created_at from public.billing_changes where next_attempt_at is not null
union all
select 'given up', id, user_id, error_message, created_at from public.billing_changes where next_attempt_at is null and error_message is not null;

create function public.billing_count_notices() returns json
language sql stable security definer set search_path = '' set jit = off
return (
  select json_build_object('waiting', count(*) filter (where state = 'waiting'), 'given_up', count(*) filter (where state = 'given up'))
  from dodo_internal.unsent_notices);

revoke all on function public.billing_claim_notices, public.billing_count_notices from public, anon, authenticated;
grant execute on function public.billing_claim_notices, public.billing_count_notices to service_role;
