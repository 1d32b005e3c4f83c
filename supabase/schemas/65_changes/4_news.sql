-- What there is to tell the app, beside a change of tier. Each function takes the requests for a review,
-- gives changes as `{type, …}` in the order to tell them, and marks them as told.

-- Turns how each write left a subscription into what began or ended.
create function dodo_internal.subscription_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with seen as (
    select r.user_id, r.id, r.subscription_id, told.*, coalesce(
      lag(told.holds) over (partition by r.user_id, r.subscription_id, told.began order by r.id),
      (select true from dodo_internal.announced a where a.subscription_id = r.subscription_id and a.type = told.began), false) as held
    from unnest(noted) r, lateral (
      values (r.is_failing, 'payment.needed', 'payment.recovered'), (r.is_cancelling, 'cancel.scheduled', 'cancel.withdrawn')
    ) told (holds, began, ended)
    where told.holds is not null and r.subscription_id is not null
  ), changed as (
    select s.*, s.id = max(s.id) over (partition by s.subscription_id, s.began) as is_last from seen s
    -- Not one that has changed hands since, and not another app's.
    where case when s.holds <> s.held then s.user_id = (select a.user_id from public.subscription_access a where a.subscription_id = s.subscription_id) end
  ), begun as (
    insert into dodo_internal.announced select subscription_id, began from changed where is_last and holds on conflict do nothing
  ), finished as (
    delete from dodo_internal.announced where ctid = any (array(
      select (select a.ctid from dodo_internal.announced a where a.subscription_id = c.subscription_id and a.type = c.began)
      from changed c where is_last and not holds))
  )
  select user_id, jsonb_build_object('type', case when holds then began else ended end, 'subscription_id', subscription_id)
  from changed order by id, began desc;
end $$;

create view dodo_internal.ending_trials as
select user_id, subscription_id, trial_ends_at from public.subscription_access
where status = 'active' and grants_access and not cancel_at_next_billing_date and trial_ends_at - interval '72 hours' <= now() and trial_ends_at > now();

create function dodo_internal.trial_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with ending as (
    select * from dodo_internal.ending_trials where user_id = any (array(select user_id from unnest(noted)))
  ), told as (
    insert into dodo_internal.announced select subscription_id, 'trial.ending' from ending on conflict do nothing returning subscription_id
  )
  select user_id, jsonb_build_object('type', 'trial.ending', 'subscription_id', subscription_id, 'trial_ends_at', trial_ends_at)
  from ending where subscription_id = any (array(table told));
end $$;

create function dodo_internal.money_news(noted dodo_internal.reviews[]) returns table (who text, item jsonb)
language plpgsql set search_path = '' as $$
begin
  return query
  with moved as (
    select asked.user_id, owned.* from (select user_id, coalesce(min(noted_at), now()) from unnest(noted) group by 1) asked (user_id, noted_at)
    cross join lateral (
      select m.*, p.subscription_id, p.total_amount, p.currency, p.tax, p.product_cart from dodo_internal.sales p
      -- `offset 0` keeps each of these a lookup by index, whatever Postgres believes of the tables' sizes.
      cross join lateral (select ctid as place, * from dodo_internal.money_moves where payment_id = p.payment_id and not is_announced offset 0) m
      where p.user_id = asked.user_id
        -- A payment may find its owner only days later.
        and dodo_internal.is_news(m.happened_at, false, true, asked.noted_at)
      offset 0
    ) owned
  ), told as (
    update dodo_internal.money_moves set is_announced = true where ctid = any (array(select place from moved))
  )
  select t.user_id, jsonb_build_object('payment_id', t.payment_id, 'subscription_id', t.subscription_id) || case t.source
    when 'payments' then jsonb_build_object('type', 'payment.succeeded', 'amount', t.total_amount, 'currency', t.currency,
      'tax', t.tax, 'product_ids', coalesce(jsonb_path_query_array(t.product_cart, '$[*].product_id'), '[]'))
    when 'refunds' then (
      select jsonb_build_object('type', 'payment.reversed', 'refund_id', t.id, 'currency', coalesce(r.currency, t.currency),
        'amount', coalesce(r.amount, case when r.is_partial is not true then t.total_amount end))
      from public.refunds r where r.refund_id = t.id)
    else (
      select jsonb_build_object('type', 'payment.reversed', 'dispute_id', t.id, 'amount', coalesce(d.amount, t.total_amount),
        'currency', coalesce(case when d.amount is not null then d.currency end, t.currency))
      from public.disputes d where d.dispute_id = t.id) end
  from moved t order by t.source <> 'payments', t.happened_at, t.id;
end $$;
