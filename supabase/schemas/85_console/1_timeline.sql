-- What happened to some users, from data that `prune` keeps. The console puts each `kind` into words.

-- What each state of a subscription changed. Its first state counts from a plain start on that product.
create function dodo_internal.subscription_moves(subscriptions text[])
returns table (subscription_id text, at timestamptz, kind text, tier text, quantity integer)
language sql stable set search_path = '' as $$
  with states as (
    select h.subscription_id, h.status, h.is_cancelling, h.product_id, h.scheduled_product_id, h.quantity, t.name as tier, t.rank,
      s.created_at, s.trial_until, h.starts_at, h.ends_at, h.starts_at >= s.trial_until - interval '1 hour' and h.status = 'active' as is_past_trial,
      -- An import is dated to when it was read.
      case when h.event_tiebreak = '' and h.status = 'cancelled' then coalesce(s.cancelled_at, h.event_at) else h.event_at end as at,
      row_number() over (partition by h.subscription_id order by h.event_at, h.event_tiebreak) as place
    from public.subscriptions s
    cross join lateral (
      select * from dodo_internal.subscription_states where subscription_id = s.subscription_id
      union all select * from dodo_internal.state_of(s.*)) h
    left join public.plans l on l.product_id = coalesce(h.product_id, s.product_id)
    join public.tiers t on t.name = coalesce(l.tier, (select b.unmapped_tier from public.billing_settings b where b.id))
    where s.subscription_id = any ($1) and h.status not in ('pending', 'failed')
  ), steps as (
    select *, lag(status, 1, 'active') over in_order as was, lag(is_cancelling, 1, false) over in_order as was_cancelling,
      lag(rank) over in_order as old_rank, lag(product_id) over in_order as old_product, lag(quantity) over in_order as old_quantity,
      lag(scheduled_product_id) over in_order as was_scheduled, bool_or(is_past_trial) over (in_order rows between unbounded preceding and 1 preceding) as had_paid,
      min(at) filter (where status = any (dodo_internal.statuses('hold'))) over (in_order rows between current row and unbounded following) as next_hold_at
    from states window in_order as (partition by subscription_id order by place)
  ), judged as (
    -- Dodo may show a new plan before its charge fails, as in `read_history`.
    select *, (next_hold_at < at + interval '72 hours') is true as fails,
      at < max(at) filter (where rank > old_rank) over (partition by subscription_id order by place) + interval '72 hours' as follows_upgrade
    from steps
  )
  select subscription_id, coalesce(moved.at, judged.at), moved.kind, tier, quantity from judged, lateral (values
    (place = 1, case when trial_until is null then 'subscribed' else 'trial_started' end, created_at),
    (is_past_trial and had_paid is not true, 'converted', starts_at),
    (rank > old_rank and not fails, 'upgraded', null), (rank < old_rank, 'downgraded', null),
    (rank = old_rank and product_id <> old_product, 'plan_changed', null), (quantity <> old_quantity, 'quantity_changed', null),
    (scheduled_product_id is not null and was_scheduled is null, 'change_scheduled', null),
    (is_cancelling and not was_cancelling and status <> 'expired', 'cancel_scheduled', null),
    (was_cancelling and not is_cancelling and status = 'active', 'cancel_withdrawn', null),
    (status = any (dodo_internal.statuses('hold')) and was <> all (dodo_internal.statuses('hold')),
      case when follows_upgrade then 'upgrade_failed' else 'renewal_failed' end, null),
    (status = 'active' and was = any (dodo_internal.statuses('hold')), 'recovered', null),
    (status = 'paused' and was <> 'paused', 'paused', null), (status = 'active' and was = 'paused', 'unpaused', null),
    (status in ('cancelled', 'expired') and was not in ('cancelled', 'expired'), case when is_cancelling or status = 'expired' then 'ended' else 'cancelled' end,
      case when is_cancelling and status = 'cancelled' then ends_at end)
  ) moved (happened, kind, at) where moved.happened and (moved.kind <> 'ended' or (moved.at > now()) is not true)
$$;

-- `name` is a tier, a product or a meter. `amount` is money if it has a currency, and else a number of seats or credits.
create function dodo_internal.timeline(user_ids text[])
returns table (user_id text, at timestamptz, kind text, name text, amount bigint, currency text, id text)
language sql stable set search_path = '' as $$
  select s.user_id, m.at, m.kind, m.tier, m.quantity::bigint, null, m.subscription_id
  from dodo_internal.subscription_moves(array(select s.subscription_id from public.subscriptions s where s.user_id = any ($1))) m
  join public.subscriptions s on s.subscription_id = m.subscription_id
  union all
  select h.user_id, h.created_at, case when h.status = 'succeeded' and h.is_one_time then 'bought' else 'payment_' || h.status end,
    (select string_agg(coalesce(r.name, bought.id), ', ') from unnest(h.product_ids) bought (id) left join public.products r on r.product_id = bought.id),
    h.total_amount, h.currency, h.payment_id
  from public.payment_history h where h.user_id = any ($1) and h.status in ('succeeded', 'failed', 'processing') and h.total_amount > 0 and not h.is_card_check
  union all
  select p.user_id, coalesce(r.created_at, r.event_at), 'refunded', null, coalesce(r.amount, p.total_amount), coalesce(r.currency, p.currency), r.refund_id
  from public.payments p join public.refunds r on r.payment_id = p.payment_id where p.user_id = any ($1) and r.status = 'succeeded'
  union all
  select p.user_id, coalesce(d.created_at, d.event_at), case when d.dispute_status in ('dispute_won', 'dispute_cancelled') then 'dispute_won' else 'disputed' end,
    null, coalesce(d.amount, p.total_amount), coalesce(d.currency, p.currency), d.dispute_id
  from public.payments p join public.disputes d on d.payment_id = p.payment_id where p.user_id = any ($1)
  union all
  select p.user_id, c.lost_at, 'dispute_lost', null, coalesce(c.amount, p.total_amount), coalesce(c.currency, p.currency), c.dispute_id
  from public.payments p join dodo_internal.chargebacks c on c.payment_id = p.payment_id where p.user_id = any ($1)
  union all
  select g.user_id, g.created_at, 'granted', g.tier, null, null, null from public.manual_grants g where g.user_id = any ($1)
$$;
