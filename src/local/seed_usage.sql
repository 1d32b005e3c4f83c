-- A meter for the demo. Runs once, when the dev database gets the ledger.
insert into public.allowances (tier, meter, amount)
select name, 'generations', amount from public.tiers
join (values ('hobby', 10), ('pro', 100), ('team', 500)) monthly (name, amount) using (name);
insert into public.packs (product_id, meter, amount) values ('pdt_credits', 'generations', 200);
