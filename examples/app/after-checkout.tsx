import { billing } from "@/billing";

billing.onCheckout(({ detail }) => {
  if (detail.status === "succeeded") location.assign("/welcome");
});
