-- The rows that a new database starts with.
insert into public.tiers (name, rank) values ('hobby', 0), ('paid', 1);
insert into public.billing_settings default values;
insert into dodo_internal.announcing (was_database_new) values (true);

notify pgrst, 'reload schema';
