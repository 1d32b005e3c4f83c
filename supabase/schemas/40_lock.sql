-- Purchases, links and plans take turns, so each writer sees all that came before it and a link
-- cannot miss a webhook. One lock, taken ahead of any row lock, cannot deadlock as a lock for each
-- customer would; the service writes in bulk, so turns are few. Reads never wait for it.
create function dodo_internal.take_turn() returns trigger
language plpgsql set search_path = '' as $$
begin
  perform pg_advisory_xact_lock(hashtextextended('dodo_internal', 0));
  return new;
end $$;

create trigger dodo_take_turn before insert or update or delete on public.subscriptions
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.payments
  execute function dodo_internal.take_turn();
create trigger dodo_take_turn before insert or update or delete on public.plans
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
