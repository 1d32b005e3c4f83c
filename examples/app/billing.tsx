"use client";
import { createBilling } from "dodo-supabase";
import type { ReactNode } from "react";
import { supabase } from "@/supabase";

export const billing = createBilling(process.env.NEXT_PUBLIC_BILLING_URL ?? "http://127.0.0.1:8080", supabase);

export const PricingPage = (): ReactNode => <billing-plans sign-in-url="/login" contact-url="/help" />;
export const AccountPage = (): ReactNode => <billing-account contact-url="/help" />;
