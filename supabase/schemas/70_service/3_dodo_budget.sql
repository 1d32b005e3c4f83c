-- The last minute's calls to Dodo, by every instance and command. A crash may lose them.

create unlogged table dodo_internal.dodo_calls (made_at timestamptz not null);

-- Counts the calls and returns 0 if they stay under both ceilings, or else the seconds until they would.
create function public.billing_take_dodo_calls(calls integer, a_minute integer, a_second integer) returns float8
language plpgsql security definer set search_path = '' as $$
declare
  wait interval;
begin
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal.dodo_calls', 0));
  delete from dodo_internal.dodo_calls where made_at < clock_timestamp() - interval '61 seconds';
  -- Each span has a margin, since a call reaches Dodo a little after it is counted.
  select max(span + (
    select made_at from dodo_internal.dodo_calls order by made_at desc offset greatest(most - calls, 0) limit 1
  ) - clock_timestamp()) into wait
  from (values (interval '61 seconds', a_minute), (interval '1.1 seconds', a_second)) limits (span, most);
  if wait > '0' then
    return extract(epoch from wait);
  end if;
  insert into dodo_internal.dodo_calls select clock_timestamp() from generate_series(1, calls);
  return 0;
end $$;

revoke all on function public.billing_take_dodo_calls from public, anon, authenticated;
grant execute on function public.billing_take_dodo_calls to service_role;
