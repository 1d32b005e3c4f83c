import { pgTable, text } from "drizzle-orm/pg-core";
import { users } from "./billing.ts";

export const notes = pgTable("notes", { id: text().primaryKey(), author: text().references(() => users.supabaseUserId) });
