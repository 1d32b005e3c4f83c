-- Calls to Dodo that a write asks for, and that `serve` makes.

-- `kind` is `payments`, `refunds` or `disputes` to fetch the one with that id again, or `lifetime` to
-- end the subscriptions that the user with that id no longer needs, or `reschedule` for that subscription's `owed_change`.
create table dodo_internal.errands (
  kind text,
  id text,
  due_at timestamptz not null default now(),
  primary key (kind, id)
);
create index errands_by_due_time on dodo_internal.errands (due_at);

-- Forgets the errand that is done, unless it was asked for again, and leases the next. Both are `{kind, id}`.
create function public.billing_claim_errand(done jsonb) returns json
language sql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
  delete from dodo_internal.errands where kind = done ->> 'kind' and id = done ->> 'id' and due_at > now();
  update dodo_internal.errands set due_at = now() + interval '1 minute'
  where ctid = (select ctid from dodo_internal.errands where due_at <= now() order by due_at limit 1 for update skip locked)
  returning json_build_object('kind', kind, 'id', id);
$$;

revoke all on function public.billing_claim_errand from public, anon, authenticated;
grant execute on function public.billing_claim_errand to service_role;

-- A user has just bought a tier for life, on their own customer.
create function dodo_internal.note_lifetime() returns trigger
language plpgsql security definer set search_path = '' set enable_seqscan = off set jit = off as $$
begin
  if (old.status, old.product_cart) is distinct from (new.status, new.product_cart)
    and (select b.lifetime_ends_subscription from public.billing_settings b where b.id)
  then
    insert into dodo_internal.errands select 'lifetime', u.supabase_user_id from public.users u
    where (u.supabase_user_id, u.dodo_customer_id) = (new.user_id, new.customer_id)
      and dodo_internal.is_news(new.created_at, new.event_tiebreak = '', false)
      and exists (select from public.active_grants g where g.user_id = new.user_id and g.payment_id = new.payment_id and g.source = 'lifetime')
    on conflict on constraint errands_pkey do update set due_at = now();
  end if;
  return null;
end $$;

create trigger dodo_note_lifetime after insert or update on public.payments for each row
  when (new.status = 'succeeded' and new.product_cart is not null) execute function dodo_internal.note_lifetime();

-- The request that adds seats schedules the change again itself. This is for when it fails or dies first.
create function dodo_internal.note_owed_change() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  insert into dodo_internal.errands values ('reschedule', new.subscription_id, now() + interval '30 seconds')
  on conflict on constraint errands_pkey do update set due_at = excluded.due_at;
  return null;
end $$;

create trigger dodo_note_owed_change after update of owed_change on public.subscriptions for each row
  when (new.owed_change is not null) execute function dodo_internal.note_owed_change();
