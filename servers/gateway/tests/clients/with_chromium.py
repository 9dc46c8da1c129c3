"""Subscribes with Chromium's EventSource, and prints a line of JSON for all that happens.

Usage: with_chromium.py HOST:PORT PATH_AND_QUERY [SCHEME [STREAMS]]

The page has a loopback origin of its own. Over https it also opens a Cozy WebSocket.
"""

import json
import sys

from browser import open_page

HOST, PATH, SCHEME, STREAMS = (sys.argv[1:] + ["http", "1"][len(sys.argv) - 3 :])[:4]
SCRIPT = """async ([url, streams]) => {
  for (let count = 0; count < streams; count++) {
    const source = new EventSource(url, { withCredentials: true });
    source.onopen = () => report("open");
    source.onerror = () => report(source.readyState === source.CLOSED ? "stopped" : "cut");
    for (const type of ["message", "sale", "isogloss-gap"]) {
      source.addEventListener(type, ({ data, lastEventId }) => report(type, data, lastEventId));
    }
    await new Promise((settled) => ["open", "error"].forEach((type) => source.addEventListener(type, settled)));
  }
  if (url.startsWith("https")) {
    new WebSocket(`wss://${new URL(url).host}/realtime/`).onopen = () => report("socket");
  }
}"""

with open_page() as page:
    page.expose_function("report", lambda *what: print(json.dumps(what), flush=True))
    page.evaluate(SCRIPT, [f"{SCHEME}://{HOST}{PATH}", int(STREAMS)])
    page.wait_for_timeout(600_000)
