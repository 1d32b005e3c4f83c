// What is known of the signed-in user's billing, and what they can do about it.

import { CHECKOUT_EVENT, outcomeOf } from "./outcome.js";
import { asBillingError, BillingError, callService, userIdOf } from "./service.js";
import { awayAt, awayFor, endedTrip, lastAnnounced, thisPage, waysBack, webAddress } from "./trips.js";

/** @import { Outcome } from "./outcome.js" */
/** @typedef {import("../api.js").components["schemas"]} Schemas */
/** @typedef {Schemas["Account"]} Account */
/** @typedef {{ access_token: string, user: { id: string } }} Session */

/**
 * As much of a Supabase client as this needs. Another issuer's sign-in can stand in.
 * @typedef {{ auth: {
 *   getSession(): Promise<{ data: { session: Session | null }, error?: { message: string } | null }>,
 *   onAuthStateChange(listener: (event: string, session: Session | null) => void): unknown,
 * } }} Supabase
 */

/**
 * A part is null until it has been read. After that it stays through any failure, beside `error`.
 * @typedef {object} State
 * @property {"loading" | "failed" | "signed_out" | "ready"} status `ready` once `account` is known, free or paid.
 * @property {BillingError | null} error Why the last read failed.
 * @property {Account | null} account
 * @property {Schemas["Usage"] | null} usage
 * @property {Schemas["Plans"] | null} plans
 * @property {Schemas["Offers"] | null} offers
 * @property {Schemas["SubscriptionPage"] | null} subscriptions
 * @property {Schemas["PaymentPage"] | null} payments
 * @property {Outcome | null} checkout How the checkout that the user is back from has gone.
 */

/** @typedef {keyof typeof PARTS} Part */
/** @typedef {ReturnType<typeof createStore>} Billing */

const PARTS = {
  account: "/me/subscription",
  usage: "/me/usage",
  plans: "/plans",
  offers: "/me/offers",
  subscriptions: "/me/subscriptions?limit=100",
  payments: "/me/payments?limit=100",
};

/** @type {State} */
const UNKNOWN = { status: "loading", error: null, account: null, usage: null, plans: null, offers: null, subscriptions: null, payments: null, checkout: null };

/** In seconds. Anything may change on the server, so nothing is trusted for longer. */
const LONGEST_WAIT = 600;
/** A payment may settle a little after the buyer is back. */
const WAITS_AFTER_CHECKOUT = [2, 4, 8, 16, 30];
/** A refresh that fails with one of these is not tried again. */
const HOPELESS = ["not_configured", "not_manager", "unknown_team"];

/** @type {(path: string, team?: string) => string} */
const forTeam = (path, team) => (team ? `${path}${path.includes("?") ? "&" : "?"}team=${encodeURIComponent(team)}` : path);

/** A team's member who is no manager sees no history. @param {BillingError} error */
const noHistory = (error) => (error.code === "not_manager" ? { items: [], next_offset: null } : Promise.reject(error));

/**
 * @param {string} url The service's address.
 * @param {Supabase} supabase
 */
export function createStore(url, supabase) {
  /** @type {Map<() => void, Part[]>} */
  const listeners = new Map();
  /** A new object for each change of user or team, so that a late reply can tell. @type {{ id?: string, token?: string, team: string } | undefined} */
  let user;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let timer;
  /** @type {number[]} */
  let followUps = [];
  /** @type {Promise<unknown> | undefined} */
  let catchingUp;
  /** @type {Set<(event: CustomEvent<Outcome>) => void>} */
  const checkoutListeners = new Set();
  /** The team that went to Dodo, which the page may not show any more. @type {string | undefined} */
  let refreshFor;
  let trip = endedTrip();
  let [state, isWatching, isBack, owesRefresh] = [UNKNOWN, false, !!trip, false];
  let [lastBegun, lastShown, failures, announced, team] = [0, 0, 0, "", ""];

  /** @param {Partial<State>} changes */
  function publish(changes) {
    const next = { ...state, ...changes };
    next.status = next.account ? "ready" : user && !user.id ? "signed_out" : next.error ? "failed" : "loading";
    if (JSON.stringify(next) === JSON.stringify(state)) return;
    state = next;
    for (const listener of [...listeners.keys()]) listener();
  }

  /** @param {Session | null} session */
  function become(session) {
    const id = userIdOf(session);
    if (user && user.id === id) {
      // A new token may say more, as when an anonymous user has signed up.
      if (user.token !== session?.access_token) readIn(0);
      return Object.assign(user, { token: session?.access_token });
    }
    return startOver({ id, token: session?.access_token, team });
  }

  /** @param {NonNullable<typeof user>} next */
  function startOver(next) {
    user = next;
    publish({ ...UNKNOWN, plans: state.plans });
    readIn(0);
    return next;
  }

  function watch() {
    isWatching = true;
    // The first event has no session if a refresh failed, which is no sign-out.
    supabase.auth.onAuthStateChange((event, session) => void (event !== "INITIAL_SESSION" && become(session)));
    if (typeof document === "undefined") return;
    for (const event of ["focus", "online", "visibilitychange"]) addEventListener(event, () => readIn(0));
    // A sign-in on the server tells the browser's client nothing, but a change of route follows it.
    Reflect.get(globalThis, "navigation")?.addEventListener("currententrychange", () => currentUser().catch(() => {}));
    addEventListener("pageshow", ({ persisted }) => {
      if (persisted) [trip, isBack] = [endedTrip(), !!endedTrip()];
      readIn(0);
    });
  }

  async function currentUser() {
    if (!isWatching) watch();
    const before = user;
    const { data, error } = await supabase.auth.getSession();
    if (user && user !== before) return user;
    if (error) throw new BillingError("unreachable", error.message);
    return become(data.session);
  }

  /** Reads every part that a listener wants. It never rejects: a failure is in the state. */
  async function reload() {
    /** @type {Partial<State>} */
    const found = { error: null };
    const note = (/** @type {unknown} */ error) => void (found.error ??= asBillingError(error));
    const who = await currentUser().catch((error) => note(error) ?? user);
    clearTimeout(timer);
    if (isBack && who?.token) {
      [isBack, followUps, owesRefresh, refreshFor] = [false, [...WAITS_AFTER_CHECKOUT], true, trip?.team];
      awayAt.set(undefined);
    }
    if (owesRefresh && who?.token) {
      // The buyer can beat the webhook. If this is slow, the reads that follow find the purchase.
      owesRefresh = false;
      const refreshed = callService(url, forTeam("/me/subscription/refresh", refreshFor ?? who.team), who.token, {})
        .catch(({ code }) => (owesRefresh = !HOPELESS.includes(code) && followUps.length > 0));
      catchingUp = Promise.race([refreshed, new Promise((resolve) => setTimeout(resolve, 5000))]);
    }
    await catchingUp;

    const number = ++lastBegun;
    const isFromCheckout = (trip?.payment_id ?? trip?.subscription_id) && (trip?.to ?? "/me/checkout") === "/me/checkout";
    const bought = isFromCheckout && (trip?.team ?? who?.team) === who?.team ? trip : undefined;
    /** @type {Part[]} */
    const needed = bought ? ["account", "subscriptions", "payments"] : ["account"];
    const wanted = [...new Set(needed.concat(...listeners.values()))];
    async function read(/** @type {Part} */ part) {
      const reply = part === "plans" ? callService(url, PARTS.plans) : callService(url, forTeam(PARTS[part], who?.team), who?.token);
      Object.assign(found, { [part]: await reply.catch(noHistory) });
      // The first answer to "what do they have?" waits for no other part.
      if (found.account && who === user && !state.account) publish({ account: found.account });
    }
    await Promise.all(wanted.filter((part) => who?.token || part === "plans").map((part) => read(part).catch(note)));
    // The account may have been read a moment before the purchase arrived.
    if (bought && !found.error && outcomeOf(bought, { ...state, ...found }, false)?.status === "succeeded") await read("account").catch(note);
    if (who !== user || number < lastShown) return;
    [lastShown, failures] = [number, found.error ? failures + 1 : 0];
    // A member who was removed must not go on seeing the team.
    if (found.error?.code === "unknown_team") Object.assign(found, { ...UNKNOWN, plans: found.plans ?? state.plans, error: found.error });
    if (bought && who?.token && !found.error) found.checkout = outcomeOf(bought, { ...state, ...found }, followUps.length > 0);
    readIn(failures ? Math.min(2 ** failures, 60) : (followUps.shift() ?? secondsUntilDue({ ...state, ...found })));
    publish(found);
    if (found.checkout) announce(found.checkout);
  }

  /** @param {Outcome} detail */
  function announce(detail) {
    const news = `${trip?.payment_id ?? trip?.subscription_id} ${detail.status}`;
    if (detail.status === "succeeded" || detail.status === "failed") trip = undefined;
    if (detail.status === "checking" || [announced, lastAnnounced.get()].includes(news)) return;
    lastAnnounced.set((announced = news));
    for (const listener of [...checkoutListeners]) listener(new CustomEvent(CHECKOUT_EVENT, { detail }));
  }

  /**
   * Always by a timer: Supabase deadlocks if its listener asks it for the session.
   * @param {number} seconds
   */
  function readIn(seconds) {
    clearTimeout(timer);
    const isSeen = () => typeof document === "undefined" || !document.hidden || state.status === "loading";
    if (listeners.size > 0) timer = setTimeout(() => isSeen() && reload(), seconds * 1000);
  }

  /**
   * Acts for the user whom the page shows, and for nobody who signs in meanwhile.
   * @template Reply
   * @param {string} path
   * @param {object} [body]
   * @returns {Promise<Reply>}
   */
  async function act(path, body) {
    const [shown, meant, changed] = [user, team, new BillingError("user_changed", "the user or the team changed meanwhile")];
    const who = await currentUser();
    if ((shown?.id && shown !== who) || meant !== who.team) throw changed;
    if (!who.token) throw new BillingError("signed_out", "nobody is signed in");
    try {
      const reply = await callService(url, forTeam(path, who.team), who.token, body);
      if (who === user) return /** @type {Reply} */ (reply);
    } catch (error) {
      // A refusal means that the page is behind, and a lost reply may have changed something.
      if (who === user) await reload();
      if (who === user) throw error;
    }
    throw changed;
  }

  /**
   * Left out, the service would pick a subscription, perhaps not the one that the user saw.
   * @template {{ subscription_id: string }} Body
   * @param {Body} body
   */
  function named(body) {
    if (!body?.subscription_id) throw new BillingError("bad_request", "subscription_id is required");
    return body;
  }

  /**
   * @param {string} path
   * @param {object} body
   */
  async function actAndShow(path, body) {
    const account = /** @type {Account} */ (await act(`/me/subscription/${path}`, body));
    lastShown = ++lastBegun;
    publish({ account, ...(path !== "refresh" && { checkout: null }) });
    await reload();
    return account;
  }

  /**
   * Sends a browser on to the page at Dodo that the reply names.
   * @param {string} path
   * @param {object} body
   * @param {string} field
   */
  async function leave(path, body, field) {
    const page = webAddress(/** @type {Record<string, string>} */ (await act(path, body))[field]);
    if (!page) throw new BillingError("dodo_failed", `${field} is no web address`);
    awayAt.set(path);
    awayFor.set(team);
    globalThis.location?.assign(page);
    return page;
  }

  /**
   * @param {() => void} listener
   * @param {Part[]} [parts] What to keep read for it, beside `account`.
   * @returns {() => void}
   */
  function subscribe(listener, parts = ["usage"]) {
    const known = [...listeners.values()].flat();
    const own = () => listener();
    listeners.set(own, parts);
    if (listeners.size === 1 || parts.some((part) => !known.includes(part))) readIn(0);
    return () => void (listeners.delete(own) && listeners.size === 0 && clearTimeout(timer));
  }

  /** @typedef {{ subscription_id: string }} Named */
  return {
    subscribe,
    /**
     * Tells of each outcome of a checkout once.
     * @param {(event: CustomEvent<Outcome>) => void} listener
     * @returns {() => void}
     */
    onCheckout(listener) {
      checkoutListeners.add(listener);
      const unsubscribe = subscribe(() => {}, []);
      return () => void (checkoutListeners.delete(listener), unsubscribe());
    },
    /**
     * From now on, shows and acts for this team, or without an id for the user.
     * @param {string | number | null} [id]
     */
    setTeam(id) {
      if (team === `${id ?? ""}`) return;
      team = `${id ?? ""}`;
      if (user) startOver({ ...user, team });
    },
    getSnapshot: () => state,
    getServerSnapshot: () => UNKNOWN,
    reload,
    /** Asks Dodo first. */
    refresh: () => actAndShow("refresh", {}),
    /** @param {Schemas["CheckoutRequest"]} order */
    checkout: (order) => leave("/me/checkout", { ...waysBack(order.return_url), ...order }, "checkout_url"),
    /**
     * @param {Schemas["ChangeRequest"] & Named} wish
     * @returns {Promise<Schemas["Preview"]>}
     */
    preview: async (wish) => act("/me/subscription/preview", named(wish)),
    /** @param {Schemas["ChangeRequest"] & Named} wish */
    change: async (wish) => actAndShow("change", named(wish)),
    /** @param {Schemas["CancelRequest"] & Named} wish */
    cancel: async (wish) => actAndShow("cancel", named(wish)),
    /** @param {Named} wish */
    resume: async (wish) => actAndShow("resume", named(wish)),
    /** @param {Schemas["PaymentMethodRequest"] & Named} wish */
    updateCard: async (wish) => leave("/me/subscription/payment-method", { return_url: thisPage(), ...named(wish) }, "payment_url"),
    /**
     * @param {{ payment_id: string }} payment
     * @returns {Promise<Blob>} A PDF.
     */
    invoice: ({ payment_id }) => act(`/me/payments/${encodeURIComponent(payment_id)}/invoice`),
    /** @param {Schemas["BillingEmail"]} address */
    setBillingEmail: (address) => act("/me/billing-email", address),
    openPortal: () => leave("/me/portal", {}, "portal_url"),
  };
}

/** @param {State} state */
function secondsUntilDue({ account, usage, checkout }) {
  if (checkout?.status === "processing") return 15;
  const { access_ends_at, scheduled_change } = (account?.active && account.subscription) || {};
  const times = [account?.active && account.access_ends_at, access_ends_at, scheduled_change?.effective_at, ...(usage?.meters ?? []).map((it) => it.resets_at)];
  const ahead = times.flatMap((time) => (time ? (Date.parse(time) - Date.now()) / 1000 : []));
  // A time that has just passed here may still be ahead on the server's clock.
  return Math.min(LONGEST_WAIT, ...ahead.filter((it) => it > -LONGEST_WAIT).map((it) => (it > 0 ? it + 0.5 : 15)));
}
