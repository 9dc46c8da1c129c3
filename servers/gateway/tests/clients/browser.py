"""An empty page in Chromium, with a loopback origin of its own."""

import contextlib
import http.server
import os
import shutil
import threading

from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


class EmptyPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@contextlib.contextmanager
def open_browser():
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "put chromium on PATH, or name it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@contextlib.contextmanager
def open_page():
    pages = http.server.ThreadingHTTPServer(("127.0.0.1", 0), EmptyPage)
    threading.Thread(target=pages.serve_forever, daemon=True).start()
    with open_browser() as browser:
        page = browser.new_page(ignore_https_errors=True)
        page.goto(f"http://127.0.0.1:{pages.server_port}/")
        yield page
