// The types that `tsc` takes from the source, and the two tags, for the DOM and for React's JSX.

export * from "./types/index.js";
export type { Outcome } from "./types/outcome.js";
export type { Options } from "./types/speaker.js";
export type { Account, Billing, Schemas, State } from "./types/store.js";

interface Attributes {
  className?: string;
  id?: string;
  hidden?: boolean;
  style?: object;
  "contact-url"?: string;
}

interface PlansAttributes extends Attributes {
  "sign-in-url"?: string;
  "return-url"?: string;
}

declare global {
  interface GlobalEventHandlersEventMap {
    "billing-checkout": CustomEvent<import("./types/outcome.js").Outcome>;
  }

  interface HTMLElementTagNameMap {
    "billing-plans": HTMLElement;
    "billing-account": HTMLElement;
  }
}

declare module "react" {
  namespace JSX {
    interface IntrinsicElements {
      "billing-plans": PlansAttributes;
      "billing-account": Attributes;
    }
  }
}
