// Going to one of Dodo's pages or to the sign-in, and noticing that the user is back.

/** What Dodo adds to a return URL. */
const RETURN_PARAMETERS = ["payment_id", "subscription_id", "status", "email", "license_key"];
const CHOICE_LASTS_MS = 3_600_000;

/** @typedef {{ to?: string, team?: string, payment_id: string | null, subscription_id: string | null }} Trip `to` is the route that led to Dodo. */

/** @param {string | null | undefined} url */
export const webAddress = (url) => (url && /^https?:\/\//i.test(url) ? url : undefined);

export function thisPage() {
  if (typeof document === "undefined") return undefined;
  const url = new URL(location.href);
  if (hasReturnParameters()) for (const name of RETURN_PARAMETERS) url.searchParams.delete(name);
  return url.href;
}

/**
 * The service takes only the app's own origin, which is that of a `return_url` that was given.
 * @param {string | null} [return_url]
 */
export function waysBack(return_url) {
  const here = thisPage();
  const isApp = here && (!return_url || (URL.canParse(return_url) && new URL(return_url).origin === location.origin));
  return isApp ? { return_url: here, cancel_url: here } : {};
}

const hasReturnParameters = () => /[?&](payment|subscription)_id=/.test(location.search) && /[?&]status=/.test(location.search);

/**
 * A value in the browser's storage, which a server or a private window may lack.
 * @param {"sessionStorage" | "localStorage"} storage
 * @param {string} name
 */
function kept(storage, name) {
  const key = `dodo-supabase.${name}`;
  /** @type {(use: (store: Storage) => string | null | void) => string | undefined} */
  const attempt = (use) => {
    try {
      return use(window[storage]) ?? undefined;
    } catch {
      return undefined;
    }
  };
  return {
    get: () => attempt((store) => store.getItem(key)),
    set: (/** @type {string | undefined} */ value) => void attempt((store) => (value === undefined ? store.removeItem(key) : store.setItem(key, value))),
  };
}

export const awayAt = kept("sessionStorage", "away");
/** Empty for the user's own billing. */
export const awayFor = kept("sessionStorage", "team");
/** So that a reload does not announce an outcome again. */
export const lastAnnounced = kept("sessionStorage", "announced");

/** @returns {Trip | undefined} */
export function endedTrip() {
  if (typeof document === "undefined") return undefined;
  const [to, query] = [awayAt.get(), new URLSearchParams(hasReturnParameters() ? location.search : "")];
  return to !== undefined || query.size > 0 ? { to, team: to && awayFor.get(), payment_id: query.get("payment_id"), subscription_id: query.get("subscription_id") } : undefined;
}

/** In `localStorage`, since a sign-in link opens a new tab. */
const keptChoice = kept("localStorage", "choice");

/** Keeps the product that a visitor chose before signing in, or forgets it. @param {string} [product_id] */
export const rememberChoice = (product_id) => keptChoice.set(product_id && `${Date.now()} ${product_id}`);

export function chosenBeforeSignIn() {
  const [, at, product_id] = /^(\d+) (.+)$/.exec(keptChoice.get() ?? "") ?? [];
  return Date.now() - Number(at) < CHOICE_LASTS_MS ? product_id : undefined;
}
