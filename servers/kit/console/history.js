// @ts-check
// The kept events of one topic.

import { call, explain } from "./api.js";
import { byId, bytes, count, element, fill } from "./view.js";

/**
 * @typedef {object} Kept
 * @property {number} time_ms
 * @property {Record<string, string>} positions
 * @property {string[]} [to]
 * @property {unknown} [data]
 * @property {string} [hex]
 */

const PAGE = "50";
const MAX_SHOWN_CHARACTERS = 2000;

const field = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id)).value;
let newestRequest = 0;

export function startHistory() {
  newestRequest += 1;
  byId("older").hidden = true;
  fill("kept", [], "Enter a topic to see what a returning client could be sent.");
  byId("lookup").onsubmit = (submission) => {
    submission.preventDefault();
    show({ topic: field("lookup-topic"), tenant: field("lookup-tenant"), limit: PAGE }, []);
  };
}

/** @param {{events: number, bytes: number}} history */
export function showHistorySize(history) {
  byId("history-size").textContent = `Events kept: ${count(history.events)}, in ${bytes(history.bytes)}`;
}

/** @param {Record<string, string>} query @param {Element[][]} newer The rows that are shown already. */
async function show(query, newer) {
  const ticket = ++newestRequest;
  /** @type {{events: Kept[], next: ?number} | Error} */
  const page = await call(`history?${new URLSearchParams(query)}`).catch((error) => error);
  if (ticket !== newestRequest) return;
  byId("older").hidden = page instanceof Error || page.next === null;
  if (page instanceof Error) return fill("kept", [], explain(page));
  const rows = [...newer, ...page.events.map(cells)];
  fill("kept", rows, "Nothing of this topic is kept.");
  byId("older").onclick = () => show({ ...query, before: String(page.next) }, rows);
}

/** @param {Kept} event */
function cells(event) {
  const positions = Object.entries(event.positions).map((position) => position.join(" ")).join(", ");
  const data = (JSON.stringify(event.data) ?? event.hex ?? "").slice(0, MAX_SHOWN_CHARACTERS);
  return [
    element("td", { class: "quiet" }, new Date(event.time_ms).toLocaleString()),
    element("td", { title: positions }, element("code", {}, positions)),
    element("td", { class: "quiet" }, event.to ? event.to.join(", ") || "No one" : "–"),
    element("td", { class: "wide", title: data }, element("code", {}, data)),
  ];
}
