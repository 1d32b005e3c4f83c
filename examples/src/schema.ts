import process from "node:process";

export const SCHEMA = process.env.BILLING_SCHEMA ?? "public";
