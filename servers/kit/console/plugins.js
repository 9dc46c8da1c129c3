// @ts-check
// What the program's plug-ins tell the console.

/** @type {{names: string[], titles: [string, string][], samples: [string, string][]}} */
const plugins = await (await fetch("console/plugins.json")).json();

/** As many as the style sheet has. */
const COLOURS = 6;
const titles = new Map(plugins.titles);
const order = [...new Set([...plugins.names, ...titles.keys()])];

/** Events for the playground, by label. */
export const samples = new Map(plugins.samples);
if (!samples.size) samples.set("Greeting", JSON.stringify({ topic: "news", data: { text: "Hello" } }, null, 2));

/** @param {string} dialect */
export const title = (dialect) => titles.get(dialect) ?? dialect.charAt(0).toUpperCase() + dialect.slice(1);

/**
 * The attributes of an element that is about `dialect`.
 * @param {string} dialect
 */
export const about = (dialect) => ({ "data-dialect": dialect, "data-colour": String(order.indexOf(dialect) % COLOURS) });
