"""Runs the quick start's `sh` blocks with the `isogloss` on PATH, and waits for its `text` blocks.

Only the port is changed, to a free one. In expected text, an ellipsis stands for anything.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

PATIENCE_SECONDS = 60
# What each command that keeps running prints once it is ready.
READY = {"isogloss serve": "listening on", "isogloss watch": "Waiting for events"}


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Terminals:
    """Runs commands in one directory, with all their output in one file."""

    def __init__(self, directory: Path, address: str, cleanup: ExitStack) -> None:
        self.directory = directory
        self.environment = os.environ | {"ISOGLOSS_LISTEN": address}
        self.cleanup = cleanup
        self.log = directory / "output"
        self.log.touch()
        self.last_short_command: str | None = None

    def run(self, command: str) -> None:
        seen = len(self.log.read_text())
        with self.log.open("a") as log:
            process = subprocess.Popen(
                ["bash", "-c", command],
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


def main() -> None:
    address = free_address()
    page = Path("book/src/quick-start.md").read_text(encoding="utf-8").replace("127.0.0.1:8080", address)
    blocks = re.findall(r"^```(sh|text)\n(.*?)\n```$", page, re.MULTILINE | re.DOTALL)
    if not blocks:
        sys.exit("the quick start has no commands")
    with tempfile.TemporaryDirectory() as directory, ExitStack() as cleanup:
        terminals = Terminals(Path(directory), address, cleanup)
        for kind, text in blocks:
            if kind == "sh":
                terminals.run(text)
            else:
                for line in text.splitlines():
                    terminals.expect(line)


main()
