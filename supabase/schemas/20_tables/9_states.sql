-- Each state in which Dodo showed a subscription, except the newest, which is its row in
-- `subscriptions`. They hold no personal detail, so neither an erasure nor `prune` removes them.

create table dodo_internal.subscription_states (
  subscription_id text,
  -- The billing period that it showed. The start is in the key, so that old periods can be left
  -- unread. It is infinity if there were no dates.
  starts_at timestamptz,
  ends_at timestamptz,
  -- The tiebreak is empty for an import.
  event_at timestamptz,
  event_tiebreak text collate "C",
  status text not null,
  -- Null where the upgrade from schema version 3 could not tell.
  product_id text,
  quantity integer not null,
  amount bigint,
  trial_period_days integer,
  is_cancelling boolean not null,
  scheduled_product_id text,
  primary key (subscription_id, starts_at, event_at, event_tiebreak)
);

create function dodo_internal.state_of(s public.subscriptions) returns dodo_internal.subscription_states
language plpgsql immutable set search_path = '' as $$
declare
  starts_at timestamptz := coalesce(nullif(coalesce(s.previous_billing_date, s.created_at), '-infinity'), 'infinity');
begin
  return (s.subscription_id, starts_at, case when isfinite(s.next_billing_date) then greatest(s.next_billing_date, starts_at) end,
    s.event_at, s.event_tiebreak, s.status, s.product_id, coalesce(s.quantity, 1), s.recurring_pre_tax_amount, s.trial_period_days,
    s.cancel_at_next_billing_date is true, s.scheduled_change ->> 'product_id');
end $$;

-- Whether two states say different things, whenever each was seen.
create function dodo_internal.states_differ(a dodo_internal.subscription_states, b dodo_internal.subscription_states) returns boolean
language plpgsql immutable set search_path = '' as $$
begin
  a.event_at := b.event_at;
  a.event_tiebreak := b.event_tiebreak;
  return a is distinct from b;
end $$;

-- A foreign key would do this too, but would refuse `truncate subscriptions`.
create function dodo_internal.delete_states() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if tg_op = 'TRUNCATE' then
    truncate dodo_internal.subscription_states;
  else
    delete from dodo_internal.subscription_states where subscription_id = old.subscription_id;
  end if;
  return null;
end $$;

create trigger dodo_delete_states after delete on public.subscriptions for each row execute function dodo_internal.delete_states();
create trigger dodo_truncate_states after truncate on public.subscriptions execute function dodo_internal.delete_states();
