-- Tiers and products for the sample events. Runs once, on a new dev database.
update public.tiers set features = '{"projects": 3}' where name = 'hobby';
insert into public.tiers (name, rank, features) values
  ('pro', 2, '{"projects": 50}'),
  ('team', 3, '{"projects": 500, "Priority support": true}');
insert into public.plans (product_id, tier) values ('pdt_pro', 'pro'), ('pdt_team', 'team'), ('pdt_lifetime', 'pro');
update public.tiers set description = 'For trying things out.' where name = 'hobby';
update public.tiers set description = 'For people who ship every week.', badge = 'Most popular' where name = 'pro';
update public.tiers set description = 'For companies that depend on it.' where name = 'team';
