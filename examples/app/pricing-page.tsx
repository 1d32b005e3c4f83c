export { PricingPage as default } from "@/billing";
