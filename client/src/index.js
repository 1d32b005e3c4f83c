// All that an app imports. The service joins these files into one module, so each import takes one line
// and no two files may share a top-level name.

import { accountView } from "./account.js";
import { bindElements, defineElement } from "./element.js";
import { plansView } from "./plans.js";
import { BillingError } from "./service.js";
import { formatMoney } from "./speaker.js";
import { createStore } from "./store.js";
import { ACCOUNT_STYLE, PLANS_STYLE } from "./style.js";
import { WORDS } from "./words.js";

/**
 * Makes no request until something subscribes or acts, so a server may import the module that calls this.
 * @param {string} url The service's address.
 * @param {import("./store.js").Supabase} supabase
 * @param {import("./speaker.js").Options} [options] For the elements.
 */
function createBilling(url, supabase, options = {}) {
  const billing = createStore(url, supabase);
  if (typeof customElements !== "undefined") {
    bindElements(billing, options);
    defineElement("billing-plans", ["plans", "offers", "subscriptions"], PLANS_STYLE, plansView);
    defineElement("billing-account", ["plans", "offers", "usage", "subscriptions", "payments"], ACCOUNT_STYLE, accountView);
  }
  return billing;
}

export { BillingError, createBilling, formatMoney, WORDS };
