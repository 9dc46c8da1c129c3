// @ts-check
// Building elements and wording figures. Strings only ever become text nodes, never markup.

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {(Node | string)[]} children
 */
export function element(tag, attributes, ...children) {
  const namespace = ["svg", "polygon", "polyline"].includes(tag) ? "2000/svg" : "1999/xhtml";
  const node = document.createElementNS(`http://www.w3.org/${namespace}`, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children) node.append(child);
  return /** @type {HTMLElement | SVGElement} */ (node);
}

/**
 * Fills `group` with buttons, of which one is pressed, and presses the first.
 * @param {HTMLElement} group
 * @param {string[]} labels
 * @param {(label: string) => void} choose
 */
export function choices(group, labels, choose) {
  const buttons = labels.map((label) => element("button", { type: "button" }, label));
  /** @param {number} chosen */
  const press = (chosen) => {
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", String(index === chosen)));
    choose(labels[chosen]);
  };
  buttons.forEach((button, index) => button.addEventListener("click", () => press(index)));
  group.replaceChildren(...buttons);
  press(0);
}

/**
 * Replaces the rows of a table's body.
 * @param {string} id @param {Element[][]} rows @param {string} whenEmpty
 */
export function fill(id, rows, whenEmpty) {
  const shown = rows.length ? rows : [[element("td", { class: "quiet", colspan: "6" }, whenEmpty)]];
  byId(id).replaceChildren(...shown.map((cells) => element("tr", {}, ...cells)));
}

/** @param {number} value */
export const count = (value) => (value < 100_000 ? Math.round(value).toLocaleString("en") : COMPACT.format(value));

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 3);
  return `${(value / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 0.001) return `${Math.round(seconds * 1e6)} µs`;
  if (seconds < 1) return `${(seconds * 1e3).toFixed(1)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}
