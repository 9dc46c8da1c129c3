// @ts-check
// Asks for the API key, and then keeps the figures fresh.

import { Refused, call, explain, forgetKey, hasKey, setKey } from "./api.js";
import { addSample, startDashboard } from "./dashboard.js";
import { showHistorySize, startHistory } from "./history.js";
import { startPlayground } from "./playground.js";
import { byId, duration } from "./view.js";

const POLL_MS = 1000;

const keyField = /** @type {HTMLInputElement} */ (byId("key"));
/** Rises with each opening and locking, so that an answer from before is dropped. */
let visit = 0;

/** @param {number} ownVisit */
async function poll(ownVisit) {
  /** @type {import("./dashboard.js").Stats | Error} */
  const answer = await call("stats").catch((error) => error);
  if (ownVisit !== visit) return;
  const isOpen = !byId("console").hidden;
  if (!(answer instanceof Error)) {
    if (!isOpen) open();
    byId("about").textContent = `${location.host} · version ${answer.version} · up ${duration(answer.uptime_seconds)}`;
    showStatus(answer.ready ? "Ready" : "Not ready", !answer.ready);
    addSample(answer);
    showHistorySize(answer.history);
  } else if (!isOpen || (answer instanceof Refused && answer.status === 401)) {
    return lock(explain(answer));
  } else {
    showStatus(explain(answer), true);
  }
  byId("console").classList.toggle("stale", answer instanceof Error);
  setTimeout(() => ownVisit === visit && poll(ownVisit), POLL_MS);
}

function open() {
  showConsole(true);
  keyField.value = "";
  startDashboard();
  startPlayground();
  startHistory();
}

/** @param {string} problem */
function lock(problem) {
  visit += 1;
  forgetKey();
  showConsole(false);
  byId("about").textContent = location.host;
  byId("door-problem").textContent = problem.charAt(0).toUpperCase() + problem.slice(1);
  keyField.focus();
}

/** @param {boolean} isOpen */
function showConsole(isOpen) {
  for (const id of ["console", "status", "lock"]) byId(id).hidden = !isOpen;
  byId("door").hidden = isOpen;
}

/** @param {string} text @param {boolean} isProblem */
function showStatus(text, isProblem) {
  // A screen reader would announce even an unchanged text.
  if (byId("status").textContent !== text) byId("status").textContent = text;
  byId("status").classList.toggle("problem", isProblem);
}

byId("lock").onclick = () => lock("");
byId("door").onsubmit = (submission) => {
  submission.preventDefault();
  setKey(keyField.value.trim());
  poll(++visit);
};

if (hasKey()) poll(visit);
else lock("");
