-- The rules of schema version 2: access, owners, holds and erasure. supabase/schemas has them by topic.

-- The signed-in user, from where auth.uid() looks. Text, because third-party auth has ids that are no UUIDs.
create or replace function dodo_internal.caller_id() returns text
language sql stable set search_path = ''
return coalesce(
  nullif(current_setting('request.jwt.claim.sub', true), ''),
  nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub');

notify pgrst, 'reload schema';
