-- Dodo has no trial status. A plan change in a trial charges at once and restarts the billing date,
-- which otherwise stays at the trial's end.

-- The moment at which this row shows its trial to have been cut short, if it does.
create function dodo_internal.trial_cut_at(s public.subscriptions) returns timestamptz
language plpgsql stable set search_path = '' as $$
declare
  planned_end timestamptz := s.created_at + least(s.trial_period_days, 100000) * interval '24 hours';
begin
  return case when s.previous_billing_date > s.created_at and s.previous_billing_date < planned_end
    and s.next_billing_date not between planned_end - interval '1 hour' and planned_end + interval '1 hour'
    then s.previous_billing_date end;
end $$;
