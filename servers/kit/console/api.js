// @ts-check
// The control API, with the key that this tab holds.

const KEY = "isogloss.api_key";
const TIMEOUT_MS = 30_000;

/** A refusal, in the gateway's words. */
export class Refused extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const forgetKey = () => sessionStorage.removeItem(KEY);
/** @param {string} key */
export const setKey = (key) => sessionStorage.setItem(KEY, key);

/**
 * Gets `route`, or posts `body` to it.
 * @param {string} route
 * @param {string} [body]
 * @returns {Promise<any>}
 */
export async function call(route, body) {
  // A header is a string of bytes, and the gateway reads them as UTF-8.
  const key = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(KEY) ?? ""));
  const response = await fetch(route, {
    method: body === undefined ? "GET" : "POST",
    headers: { Authorization: `Bearer ${key}`, "Content-Type": "application/json" },
    body,
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (response.ok) return JSON.parse(await response.text(), exact);
  const answer = await response.json().catch(() => ({}));
  throw new Refused(response.status, answer.error ?? `the gateway answered ${response.status}`);
}

/**
 * Keeps an integer that is too large for a number as it was written, where the browser can.
 * @param {string} _ @param {unknown} value @param {{source?: string}} [context]
 */
function exact(_, value, context) {
  const isRounded = typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return isRounded && context?.source ? /** @type {any} */ (JSON).rawJSON(context.source) : value;
}

/** @param {unknown} error */
export const explain = (error) => (error instanceof Refused ? error.message : "Cannot reach the gateway");
