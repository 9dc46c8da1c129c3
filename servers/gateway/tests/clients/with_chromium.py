"""Subscribes with Chromium's EventSource, and prints a line of JSON for all that happens.

Usage: with_chromium.py HOST:PORT PATH_AND_QUERY [SCHEME [STREAMS]]

The page has a loopback origin of its own. Over https it also opens a Cozy WebSocket.
"""

import http.server
import json
import os
import shutil
import sys
import threading

from playwright.sync_api import sync_playwright

HOST, PATH, SCHEME, STREAMS = (sys.argv[1:] + ["http", "1"][len(sys.argv) - 3 :])[:4]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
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


class EmptyPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


pages = http.server.ThreadingHTTPServer(("127.0.0.1", 0), EmptyPage)
threading.Thread(target=pages.serve_forever, daemon=True).start()

with sync_playwright() as playwright:
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "put chromium on PATH, or name it in CHROMIUM"
    page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page(ignore_https_errors=True)
    page.expose_function("report", lambda *what: print(json.dumps(what), flush=True))
    page.goto(f"http://127.0.0.1:{pages.server_port}/")
    page.evaluate(SCRIPT, [f"{SCHEME}://{HOST}{PATH}", int(STREAMS)])
    page.wait_for_timeout(600_000)
