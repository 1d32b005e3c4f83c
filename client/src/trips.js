// Going to one of Dodo's pages, and noticing that the user is back.

/** What Dodo adds to a return URL. */
const RETURN_PARAMETERS = ["payment_id", "subscription_id", "status", "email", "license_key"];
const AWAY = "dodo-supabase.away";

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

export function isBackFromDodo() {
  try {
    return hasReturnParameters() || sessionStorage.getItem(AWAY) !== null;
  } catch {
    return false;
  }
}

/** @param {boolean} isAway */
export function markAway(isAway) {
  try {
    if (isAway) sessionStorage.setItem(AWAY, "");
    else sessionStorage.removeItem(AWAY);
  } catch {
    // Without storage, only the return URL tells.
  }
}
