import { defineConfig } from "drizzle-kit";

const billing = [
  "billing_*", "users", "customers", "subscriptions", "subscriptions_legacy", "payments", "refunds", "disputes", "webhook_events",
  "products", "tiers", "plans", "allowances", "packs", "pack_grants", "ledger_entries", "manual_grants", "erasures",
  "active_grants", "subscription_access", "payment_history", "monthly_recurring_revenue",
];

export default defineConfig({
  dialect: "postgresql",
  schema: "./drizzle/schema.ts",
  dbCredentials: { url: process.env.DATABASE_URL ?? "" },
  schemaFilter: ["public"],
  tablesFilter: billing.map((name) => `!${name}`),
});
