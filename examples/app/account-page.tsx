export { AccountPage as default } from "@/billing";
