-- What an erasure removes: everything that is not named here.

-- The name of a column, or of a field in Dodo's JSON at any depth.
create function dodo_internal.may_stay(name text) returns boolean
language sql immutable set search_path = ''
return name ~ '(_at|amount)$' or name = any ('{
  id, addon_id, brand_id, business_id, customer_id, discount_id, dispute_id, dodo_customer_id, payment_id, product_id,
  refund_id, subscription_id, subscription_ids, payment_method_id, declined_payment_method_id,
  user_id, assigned_user_id, claimed_user_id, departed_user_id, overruled_user_id,
  customer, addons, product_cart, quantity, scheduled_change, owed_change, seats, is_per_seat,
  currency, tax, tax_inclusive, settlement_currency, settlement_tax, payment_method, payment_method_type, error_code,
  status, refund_status, dispute_status, dispute_stage, is_partial, is_resolved_by_rdr, payload_type,
  charge_type, is_update_payment_method,
  cancel_at_next_billing_date, has_payment_method, on_demand, digital_product_delivered, digital_products_delivered,
  next_billing_date, previous_billing_date, trial_period_days, payment_frequency_count, payment_frequency_interval,
  payment_period_interval, subscription_period_count, subscription_period_interval,
  event_tiebreak, hold_cause, on_hold_since, paid_periods, paid_period_kinds, paid_period_products, trial_until,
  before_hold, earlier_periods, on_hold_times, tiebreak}'::text[]);

create function dodo_internal.json_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  return case jsonb_typeof(data)
    when 'array' then (select coalesce(jsonb_agg(dodo_internal.json_without_details(item)), '[]') from jsonb_array_elements(data) item)
    when 'object' then (
      select coalesce(jsonb_object_agg(key, dodo_internal.json_without_details(value)), '{}')
      from jsonb_each(data) where dodo_internal.may_stay(key))
    else data end;
end $$;

-- A row of any mirrored table. A column that must have a value keeps it.
create function dodo_internal.row_without_details(mirrored anyelement) returns anyelement
language plpgsql stable set search_path = '' as $$
begin
  return jsonb_populate_record(mirrored, (
    select jsonb_object_agg(key, blanked) from jsonb_each(to_jsonb(mirrored))
    join pg_attribute on attrelid = (select typrelid from pg_type where oid = pg_typeof(mirrored)) and attname = key::name and not attnotnull
    cross join coalesce(case when dodo_internal.may_stay(key) then dodo_internal.json_without_details(value) end, 'null') blanked
    where blanked <> value));
end $$;

-- An event's data. Its metadata still names the erased user, so that a replay finds the owner.
create function dodo_internal.event_without_details(data jsonb) returns jsonb
language plpgsql stable set search_path = '' as $$
begin
  return dodo_internal.json_without_details(data) || coalesce((
    select jsonb_build_object('metadata', jsonb_object_agg(key, value))
    from jsonb_each(case when jsonb_typeof(data -> 'metadata') = 'object' then data -> 'metadata' end)
    where exists (select from dodo_internal.erased_users where user_id = value #>> '{}') having count(*) > 0), '{}');
end $$;
