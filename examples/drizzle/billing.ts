// Our tables, as far as the app queries them. `drizzle.config.ts` does not name this file.

import { pgTable, text } from "drizzle-orm/pg-core";

export const users = pgTable("users", { supabaseUserId: text("supabase_user_id").primaryKey() });
