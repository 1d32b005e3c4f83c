-- Purchases, links and plans take turns, so each writer sees all that came before it and a link
-- cannot miss a webhook. One lock, taken ahead of any row lock, cannot deadlock as a lock for each
-- customer would; the service writes in bulk, so turns are few. Reads never wait for it.
--
-- A waiting request holds a connection of the pool that the app's own reads need. So however many
-- instances there are, only three of our requests wait for long, and the rest try again later.

-- One row. While its count stands, nothing that decides a tier or an allowance has been written.
create table dodo_internal.turns (
  id boolean primary key default true check (id),
  taken bigint not null default 1
);

create procedure dodo_internal.take_billing_lock()
language plpgsql set search_path = '' as $$
declare
  turn constant bigint := hashtextextended('dodo_internal', 0);
  usual_timeout text;
  has_seat boolean;
begin
  if not pg_try_advisory_xact_lock(turn) then
    usual_timeout := current_setting('lock_timeout');
    if current_setting('request.headers', true) like '%"dodo-supabase/%' then
      has_seat := exists (select from generate_series(1, 3) seat where pg_try_advisory_xact_lock(turn + seat));
      perform set_config('lock_timeout', case when has_seat then '2s' else '50ms' end, true);
    end if;
    perform pg_advisory_xact_lock(turn);
    perform set_config('lock_timeout', usual_timeout, true);
  end if;
  if current_setting('transaction_isolation') <> 'read committed' then
    begin
      perform from dodo_internal.turns for update;
    exception when serialization_failure then
      raise exception 'billing rows were written since this transaction began, and it cannot see them'
        using errcode = 'serialization_failure', hint = 'Run the transaction again, or at the level read committed.';
    end;
  end if;
  insert into dodo_internal.turns default values on conflict (id) do update set taken = turns.taken + 1;
end $$;

create function dodo_internal.take_turn() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  call dodo_internal.take_billing_lock();
  return new;
end $$;

create trigger dodo_take_turn before insert or update or delete or truncate on public.subscriptions
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.payments
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.refunds
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.disputes
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.manual_grants
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.allowances
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.products
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete or truncate on public.plans
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update on public.tiers
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update on public.billing_settings
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before update of dodo_customer_id, deleted_at or delete on public.users
  execute function dodo_internal.take_turn();
-- A sign-up without a customer changes no owner, so it neither waits nor holds anyone up.
create trigger dodo_take_turn_to_link before insert on public.users for each row
  when (new.dodo_customer_id is not null) execute function dodo_internal.take_turn();
