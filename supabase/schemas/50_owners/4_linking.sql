-- Linking a user to a customer, in one transaction.

-- Takes the customer from whoever had it, with their purchases on it.
create function public.billing_link(heir text, customer text) returns void
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
declare
  others text[];
begin
  insert into public.users (supabase_user_id, dodo_customer_id) values (heir, customer)
  on conflict (supabase_user_id) do update set dodo_customer_id = customer, updated_at = now();
  others := array(
    select supabase_user_id from public.users where dodo_customer_id = customer
    union (select user_id from dodo_internal.ended_links where customer_id = customer and why = 'deleted' except table dodo_internal.erased_users)
    except select heir);

  update public.users set dodo_customer_id = null, updated_at = now() where supabase_user_id = any (others) and dodo_customer_id = customer;
  delete from dodo_internal.ended_links where customer_id = customer and user_id = any (others || heir) and why <> 'deleted';
  update dodo_internal.ended_links set passed_to = heir where customer_id = customer and passed_to = any (others);
  insert into dodo_internal.ended_links select unnest(others), customer, 'taken', heir;
  update public.subscriptions set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  update public.payments set assigned_user_id = heir where customer_id = customer and assigned_user_id = any (others);
  call dodo_internal.derive_owners(array[customer]);
  call dodo_internal.note_logins(array[heir]);
end $$;

-- Links the user to a new customer if their link is still `old_id`, and returns the one that they
-- end up with. What they own through the old link stays theirs.
create function public.billing_replace_customer(buyer text, old_id text, new_id text) returns text
language plpgsql security definer set search_path = '' as $$
#variable_conflict use_variable
begin
  if old_id is not null then
    update public.subscriptions set assigned_user_id = buyer
    where customer_id = old_id and user_id = buyer and claimed_user_id is null;
    update public.payments set assigned_user_id = buyer
    where customer_id = old_id and user_id = buyer and claimed_user_id is null
      and not exists (select from public.subscriptions s where s.subscription_id = payments.subscription_id);
  end if;
  insert into public.users as u (supabase_user_id, dodo_customer_id) values (buyer, new_id)
  on conflict (supabase_user_id) do update set dodo_customer_id = new_id, updated_at = now()
  where coalesce(nullif(u.dodo_customer_id, ''), old_id) is not distinct from old_id;
  return (select dodo_customer_id from public.users where supabase_user_id = buyer);
end $$;

revoke all on function public.billing_link, public.billing_replace_customer from public, anon, authenticated;
grant execute on function public.billing_link, public.billing_replace_customer to service_role;
