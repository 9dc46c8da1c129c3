"""Follows the README and the quick start as a reader would, with Chromium and the `isogloss` on PATH.

| In the page | What is done |
|---|---|
| A `sh` block | It is run |
| "Save ... as `FILE`:" and a block | The block is written there |
| "Open <URL>" | Chromium opens it, and waits until it says "(connected)" |
| A `text` block | Each line must have been printed. An ellipsis stands for anything |
| A `text page` block | The open page must show exactly this |

Only the ports are changed, to free ones.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

DOCUMENTS = ["README.md", "book/src/quick-start.md"]
GATEWAY_PORT = "8080"
PORTS = [GATEWAY_PORT, "8000", "8001"]
PATIENCE_SECONDS = 60
# What each command that keeps running prints once it is ready.
READY = {"isogloss serve": "listening on", "isogloss watch": "Waiting for events", "python3": "Serving HTTP"}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
STEP = re.compile(
    r"Open <(?P<url>[^>]+)>|(?:Save [^`]* as `(?P<file>[^`]+)`:\s+)?^```(?P<kind>[^\n]+)\n(?P<text>.*?)\n```$",
    re.MULTILINE | re.DOTALL,
)


def free_ports() -> dict[str, str]:
    with ExitStack() as probes:
        probe = {port: probes.enter_context(socket.create_server(("127.0.0.1", 0))) for port in PORTS}
        return {port: str(probe[port].getsockname()[1]) for port in PORTS}


class Terminals:
    """Runs commands in one directory, with all their output in one file."""

    def __init__(self, directory: Path, address: str, cleanup: ExitStack) -> None:
        self.directory = directory
        self.environment = os.environ | {"ISOGLOSS_LISTEN": address, "PYTHONUNBUFFERED": "1", "no_proxy": "127.0.0.1"}
        self.cleanup = cleanup
        self.log = directory / "output"
        self.log.touch()
        self.last_short_command: str | None = None

    def save(self, name: str, text: str) -> None:
        path = self.directory / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")

    def run(self, command: str) -> None:
        seen = len(self.log.read_text())
        with self.log.open("a") as log:
            process = subprocess.Popen(
                ["bash", "-e", "-c", command],
                cwd=self.directory,
                env=self.environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        ready = next((text for start, text in READY.items() if command.startswith(start)), None)
        if ready:
            self.cleanup.callback(process.wait)
            self.cleanup.callback(os.killpg, process.pid, signal.SIGKILL)
            self.wait(ready, lambda: ready in self.log.read_text()[seen:])
        elif process.wait(PATIENCE_SECONDS) == 0:
            self.last_short_command = command
        else:
            sys.exit(f"failed: {command}\n{self.log.read_text()}")

    def expect(self, line: str) -> None:
        pattern = ".*".join(map(re.escape, line.split("…")))

        def is_printed() -> bool:
            found = re.search(pattern, self.log.read_text())
            # Cozy acknowledges no subscription, so a publish can overtake one.
            if not found and self.last_short_command:
                self.run(self.last_short_command)
            return bool(found)

        self.wait(line, is_printed)

    def wait(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                sys.exit(f"never printed: {what}\n{self.log.read_text()}")
            time.sleep(0.1)


def follow(document: str, page: Page) -> None:
    ports = free_ports()
    text = re.sub(rf"\b({'|'.join(PORTS)})\b", lambda port: ports[port[0]], Path(document).read_text(encoding="utf-8"))
    steps = list(STEP.finditer(text))
    if not any(step["kind"] == "text page" for step in steps):
        sys.exit(f"{document} shows no page")
    with tempfile.TemporaryDirectory() as directory, ExitStack() as cleanup:
        terminals = Terminals(Path(directory), f"127.0.0.1:{ports[GATEWAY_PORT]}", cleanup)
        for step in steps:
            if step["url"]:
                page.goto(step["url"])
                expect(page.locator("body")).to_have_text("(connected)", use_inner_text=True)
            elif step["file"]:
                terminals.save(step["file"], step["text"])
            elif step["kind"] == "sh":
                terminals.run(step["text"])
            elif step["kind"] == "text page":
                expect(page.locator("body")).to_have_text(step["text"], use_inner_text=True)
            elif step["kind"] == "text":
                for line in step["text"].splitlines():
                    terminals.expect(line)
        page.close()
    print(f"{document}: {len(steps)} steps")


def main() -> None:
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if not chromium:
        sys.exit("put chromium on PATH, or name it in CHROMIUM")
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        for document in DOCUMENTS:
            follow(document, browser.new_page())


main()
