// @ts-check
// Editing an event, seeing each dialect's frame for it, and publishing it.

import { call, explain } from "./api.js";
import { about, samples, title } from "./plugins.js";
import { byId, bytes, choices, element } from "./view.js";

/** @typedef {{dialect: string, text?: string, hex?: string, skipped?: string}} Frame */

const TYPING_PAUSE_MS = 200;
/** Longer frames are shown plain and cut, so that the page stays quick. */
const MAX_SHOWN_CHARACTERS = 50_000;
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"\s*:?|\{\s*\}|\[\s*\]|[{}[\],]|[^\s"{}[\],]+/g;

const editor = /** @type {HTMLTextAreaElement} */ (byId("event"));
let newestPreview = 0;
let typingTimer = 0;

export function startPlayground() {
  choices(byId("presets"), [...samples.keys()], (label) => {
    editor.value = samples.get(label) ?? "";
    preview();
  });
  editor.oninput = () => {
    clearTimeout(typingTimer);
    typingTimer = setTimeout(preview, TYPING_PAUSE_MS);
  };
  editor.onkeydown = (key) => {
    if (key.key === "Enter" && (key.ctrlKey || key.metaKey)) publish();
  };
  byId("editor").onsubmit = (submission) => {
    submission.preventDefault();
    publish();
  };
}

async function publish() {
  clearTimeout(typingTimer);
  // The text is sent as typed: parsing it here would round large integers.
  const event = editor.value;
  if (!(await preview())) return;
  await call("publish?report=true", event).then(
    (answer) => report(`Published at ${new Date().toLocaleTimeString()}. ${reach(answer.report[0])}`, false),
    (error) => report(explain(error), true),
  );
}

/** @param {Record<string, {connections?: number}>} byDialect */
function reach(byDialect) {
  const reached = Object.entries(byDialect).filter(([, { connections }]) => connections);
  const counts = reached.map(([dialect, { connections }]) => `${title(dialect)} ${connections}`);
  return counts.length ? `Connections reached: ${counts.join(", ")}.` : "No connection subscribes to it and may see it.";
}

/** Shows the frames, and tells whether the event is valid. */
async function preview() {
  const ticket = ++newestPreview;
  try {
    /** @type {{frames: Frame[]}} */
    const { frames } = await call("preview", editor.value);
    if (ticket === newestPreview) {
      drawFrames(frames);
      report("", false);
    }
    return true;
  } catch (error) {
    if (ticket === newestPreview) {
      byId("frames").classList.add("stale");
      report(explain(error), true);
    }
    return false;
  }
}

/** @param {string} text @param {boolean} isProblem */
function report(text, isProblem) {
  byId("outcome").textContent = text;
  byId("outcome").classList.toggle("problem", isProblem);
}

/** @param {Frame[]} frames */
function drawFrames(frames) {
  const sent = frames.filter((frame) => frame.skipped === undefined).map(({ dialect, text, hex = "" }) => {
    const size = text === undefined ? hex.length / 2 : new Blob([text]).size;
    const heading = element("h3", {}, title(dialect), element("span", { class: "quiet" }, bytes(size)));
    const content = text === undefined ? [hex.replace(/.{32}/g, "$&\n")] : highlight(text);
    return element("article", about(dialect), heading, element("pre", {}, ...content));
  });
  const skipped = frames.filter((frame) => frame.skipped !== undefined).map(({ dialect, skipped }) => {
    const reason = element("p", { class: "quiet" }, `No frame: ${skipped}`);
    return element("div", about(dialect), element("h3", {}, title(dialect)), reason);
  });
  byId("frames").replaceChildren(...sent, ...(skipped.length ? [element("aside", {}, ...skipped)] : []));
  byId("frames").classList.remove("stale");
}

/**
 * Indents and colours JSON token by token, so that numbers and the order of keys stay as sent.
 * @param {string} json
 * @returns {(Node | string)[]}
 */
function highlight(json) {
  if (json.length > MAX_SHOWN_CHARACTERS) return [`${json.slice(0, MAX_SHOWN_CHARACTERS)}…`];
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.max(depth, 0))}`;
  return (json.match(JSON_TOKEN) ?? []).map((token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (["{", "[", ","].includes(token)) return token + newLine();
    if (["}", "]"].includes(token)) return newLine() + token;
    if (token.endsWith(":")) return element("span", { class: "name" }, `${token} `);
    return element("span", { class: token.startsWith('"') ? "string" : "literal" }, token.trim());
  });
}
