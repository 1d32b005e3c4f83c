// One request to the service, and the error that it fails with.

/** @import { Session } from "./store.js" */

export class BillingError extends Error {
  /**
   * @param {string} code The service's, or `unreachable`, `signed_out` or `user_changed`.
   * @param {string} message For the developer.
   */
  constructor(code, message) {
    super(message);
    this.name = "BillingError";
    this.code = code;
  }
}

/** @param {unknown} error */
export const asBillingError = (error) => (error instanceof BillingError ? error : new BillingError("unreachable", String(error)));

/**
 * @param {string} url The service's address.
 * @param {string} path
 * @param {string} [token]
 * @param {object} [body]
 * @returns {Promise<unknown>}
 */
export async function callService(url, path, token, body) {
  const headers = { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) };
  const init = { method: body ? "POST" : "GET", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(40_000) };
  try {
    const response = await fetch(url.replace(/\/+$/, "") + path, init);
    const reply = await (response.headers.get("Content-Type") === "application/pdf" ? response.blob() : response.json());
    if (response.ok) return reply;
    throw new BillingError(reply.code ?? "unreachable", reply.error ?? `${url} answered ${response.status}`);
  } catch (error) {
    throw asBillingError(error);
  }
}

/** @param {Session | null} session */
export function userIdOf(session) {
  if (!session) return undefined;
  try {
    return session.user.id;
  } catch {
    // A session from cookies may hold only tokens, and then reading its user throws.
    const claims = atob(session.access_token.split(".")[1]?.replaceAll("-", "+").replaceAll("_", "/") ?? "");
    return String(JSON.parse(new TextDecoder().decode(Uint8Array.from(claims, (byte) => byte.charCodeAt(0)))).sub);
  }
}
