// @ts-check
// The live figures: totals, a chart for each dialect, and the tables.

import { about, title } from "./plugins.js";
import { byId, bytes, choices, count, duration, element, fill } from "./view.js";

/**
 * @typedef {object} Dialect
 * @property {number} connections
 * @property {number} subscriptions
 * @property {number} queued_bytes
 * @property {number} deliveries
 * @property {number} sent_bytes
 * @property {number} drops
 * @property {number} skips
 * @property {{cause: string, count: number, topic: string, seconds_ago: number}[]} skips_by_cause
 * @property {number} auth_failures
 * @property {Record<string, {count: number, detail: string, address: string, seconds_ago: number}>} refusals
 * @property {{count: number, sum_seconds: number}} publish_latency
 *
 * @typedef {object} Stats
 * @property {string} version
 * @property {boolean} ready
 * @property {number} uptime_seconds
 * @property {number} events
 * @property {{events: number, bytes: number}} history
 * @property {Record<string, Dialect>} dialects
 * @property {{tenant: string, topic: string, events: number}[]} busiest_topics
 * @property {{dialect: string, tenant: ?string, user: ?string, address: string, queued_bytes: number}[]} slowest_clients
 *
 * @typedef {object} Measure
 * @property {(dialect: Dialect) => number} read
 * @property {boolean} isRate
 * @property {(value: number) => string} format
 * @property {string} unit
 */

const WINDOW_SECONDS = 60;

/** @type {Record<string, Measure>} */
const MEASURES = {
  Deliveries: { read: (it) => it.deliveries, isRate: true, format: count, unit: "deliveries/s" },
  Traffic: { read: (it) => it.sent_bytes, isRate: true, format: bytes, unit: "sent/s" },
  Connections: { read: (it) => it.connections, isRate: false, format: count, unit: "connections" },
  Queued: { read: (it) => it.queued_bytes, isRate: false, format: bytes, unit: "queued" },
};

/** @type {Stats[]} */
let samples = [];
let charted = MEASURES.Deliveries;

export function startDashboard() {
  choices(byId("measures"), Object.keys(MEASURES), (label) => {
    charted = MEASURES[label];
    draw();
  });
}

/** @param {Stats} stats */
export function addSample(stats) {
  const now = stats.uptime_seconds;
  // Counters start again with the gateway, or belong to another one behind a balancer.
  if (samples.some((it) => it.uptime_seconds >= now || it.events > stats.events)) samples = [];
  samples = [...samples.filter((it) => it.uptime_seconds > now - WINDOW_SECONDS - 3), stats];
  draw();
}

function draw() {
  const stats = samples.at(-1);
  if (!stats) return;
  /** @param {Measure} measure */
  const total = ({ read, isRate, format }) =>
    format(latest(series((it) => Object.values(it.dialects).reduce((sum, one) => sum + read(one), 0), isRate)));
  byId("totals").replaceChildren(
    figure("Events a second", count(latest(series((it) => it.events, true)))),
    figure("Deliveries a second", total(MEASURES.Deliveries)),
    figure("Sent a second", total(MEASURES.Traffic)),
    figure("Connections", total(MEASURES.Connections)),
    figure("Queued", total(MEASURES.Queued)),
  );
  byId("dialects").replaceChildren(...Object.keys(stats.dialects).map((name) => card(name, stats)));
  drawRefusals(stats.dialects);
  drawSkips(stats.dialects);
  drawTopics(stats.busiest_topics);
  drawClients(stats.slowest_clients);
}

/**
 * @param {(stats: Stats) => number} read
 * @param {boolean} isRate
 * @returns {{time: number, value: number}[]}
 */
function series(read, isRate) {
  const points = samples.map((stats) => ({ time: stats.uptime_seconds, value: read(stats) }));
  if (!isRate) return points;
  return points.slice(1).map(({ time, value }, before) => ({
    time,
    value: Math.max(value - points[before].value, 0) / (time - points[before].time),
  }));
}

/** @param {{value: number}[]} points */
const latest = (points) => points.at(-1)?.value ?? 0;

/** @param {string} name @param {string} value */
const figure = (name, value) => element("div", {}, element("dt", {}, name), element("dd", {}, value));

/** @param {string} name @param {Stats} stats */
function card(name, stats) {
  const dialect = stats.dialects[name];
  const points = series((it) => charted.read(it.dialects[name] ?? dialect), charted.isRate);
  const [from, to] = [(samples[0].dialects[name] ?? dialect).publish_latency, dialect.publish_latency];
  const batches = to.count - from.count;
  const unit = element("span", { class: "quiet" }, charted.unit);
  return element(
    "article",
    { class: "card", ...about(name) },
    element("h3", {}, title(name)),
    element("p", { class: "reading" }, charted.format(latest(points)), unit),
    chart(points, stats.uptime_seconds),
    element(
      "dl",
      {},
      figure("Connections", count(dialect.connections)),
      figure("Subscriptions", count(dialect.subscriptions)),
      figure("Publish latency", batches > 0 ? duration((to.sum_seconds - from.sum_seconds) / batches) : "–"),
      figure("Dropped / skipped", `${count(dialect.drops)} / ${count(dialect.skips)}`),
      figure("Auth failures", count(dialect.auth_failures)),
    ),
  );
}

/** @param {{time: number, value: number}[]} points @param {number} now */
function chart(points, now) {
  const peak = Math.max(0, ...points.map((point) => point.value));
  const xs = points.map(({ time }) => (100 * (1 - (now - time) / WINDOW_SECONDS)).toFixed(2));
  const line = points.map(({ value }, index) => `${xs[index]},${(98 - (84 * value) / (peak || 1)).toFixed(2)}`).join(" ");
  const label = `Peak: ${charted.format(peak)} ${charted.unit}`;
  return element(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
    element("polygon", { points: `${xs[0] ?? 100},100 ${line} 100,100` }),
    element("polyline", { points: line }),
  );
}

/** @param {Stats["dialects"]} dialects */
function drawRefusals(dialects) {
  const refusals = Object.entries(dialects).flatMap(([dialect, { refusals }]) =>
    Object.entries(refusals).map(([cause, latest]) => ({ dialect, cause, ...latest })),
  );
  refusals.sort((one, other) => one.seconds_ago - other.seconds_ago);
  const rows = refusals.map((refusal) => [
    element("td", about(refusal.dialect), title(refusal.dialect)),
    element("td", {}, element("code", {}, refusal.cause)),
    element("td", { class: "prose" }, refusal.detail),
    element("td", {}, element("code", {}, refusal.address)),
    element("td", { class: "number quiet" }, duration(Math.max(refusal.seconds_ago, 1))),
    element("td", { class: "number" }, count(refusal.count)),
  ]);
  fill("refusals", rows, "No client has been refused.");
}

/** @param {Stats["dialects"]} dialects */
function drawSkips(dialects) {
  const skips = Object.entries(dialects).flatMap(([dialect, it]) => it.skips_by_cause.map((skip) => ({ dialect, ...skip })));
  skips.sort((one, other) => one.seconds_ago - other.seconds_ago);
  const rows = skips.map((skip) => [
    element("td", about(skip.dialect), title(skip.dialect)),
    element("td", { class: "prose" }, skip.cause),
    element("td", { title: skip.topic }, element("code", {}, skip.topic)),
    element("td", { class: "number quiet" }, duration(Math.max(skip.seconds_ago, 1))),
    element("td", { class: "number" }, count(skip.count)),
  ]);
  fill("skips", rows, "No event has been skipped.");
}

/** @param {Stats["busiest_topics"]} topics */
function drawTopics(topics) {
  const rows = topics.map(({ tenant, topic, events }) => {
    const bar = element("div", {});
    bar.style.width = `${Math.max((100 * events) / topics[0].events, 2)}%`;
    return [
      element("td", { title: topic }, element("code", {}, topic)),
      element("td", { class: "quiet" }, tenant),
      element("td", { class: "share" }, bar),
      element("td", { class: "number" }, count(events)),
    ];
  });
  fill("topics", rows, "No events lately. Publish one in the playground.");
}

/** @param {Stats["slowest_clients"]} clients */
function drawClients(clients) {
  const rows = clients.map((client) => [
    element("td", {}, client.user || "–"),
    element("td", { class: "quiet" }, client.tenant ?? "–"),
    element("td", about(client.dialect), title(client.dialect)),
    element("td", {}, element("code", {}, client.address)),
    element("td", { class: "number" }, bytes(client.queued_bytes)),
  ]);
  fill("clients", rows, "Every client is keeping up.");
}
