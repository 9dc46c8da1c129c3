#!/usr/bin/env python3
"""A backend for the isogloss gateway's callbacks, with nothing but the standard library.

    export ISOGLOSS_CALLBACK_SECRET=...     # the gateway reads the same variable
    python3 backend.py 9000

and in the gateway's config file:

    [callback]
    url = "http://127.0.0.1:9000"

    [freesdn]
    auth = "callback"

A FreeSDN client can then connect to /api/v1/ws?token=alice-token.
"""

import hashlib
import hmac
import json
import os
import sys
import time
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl

import synapse_backend

Answer = tuple[HTTPStatus, dict[str, Any] | bytes]

MAX_CLOCK_SKEW_SECONDS = 300
MAX_BODY_BYTES = 64 << 20

# A real backend looks these up in its own sessions. Each dialect reads the fields that it knows.
SESSIONS: dict[str, dict[str, Any]] = {
    "alice-token": {"user": 1, "role": "admin", "scope": "io.cozy.files"},
    "bob-token": {"user": 2, "role": "viewer", "scope": "io.cozy.files:GET", "sites": ["paris"]},
}

DIRECTORY_OF_FILE: dict[str, str] = {"cat.jpg": "photos"}

FOCUS_BY_USER: dict[str, str] = {}


def auth(body: bytes) -> Answer:
    """Says who a client is. Asked when it connects, and again at intervals while it stays."""
    identity = SESSIONS.get(json.loads(body)["credential"])
    if identity is None:
        return HTTPStatus.UNAUTHORIZED, {"reason": "invalid"}
    return HTTPStatus.OK, identity


def subscribe(body: bytes) -> Answer:
    """Lets a rule on a directory reach the files in it. Asked only where the scope would refuse."""
    question = json.loads(body)
    directory = DIRECTORY_OF_FILE.get(question["id"]) if question["topic"] == "io.cozy.files" else None
    is_allowed = directory is not None and f"io.cozy.files:GET:{directory}" in question["permissions"]
    return HTTPStatus.OK, {"allow": is_allowed}


def mosaic_focus(body: bytes) -> Answer:
    """Notes which torrent a user looks at, so as to publish inspector:tick for just those."""
    change = json.loads(body)
    if change["id"] is None:
        FOCUS_BY_USER.pop(change["user"], None)
    else:
        FOCUS_BY_USER[change["user"]] = change["id"]
    return HTTPStatus.OK, {}


def freesdn_agent(body: bytes) -> Answer:
    """Hears of an agent's arrival, reports and departure. Only the first has a use for an answer."""
    news = json.loads(body)
    print("agent", news["agent_id"], news["event"], file=sys.stderr)
    return HTTPStatus.OK, {"schedules": []}


CALLBACKS: dict[str, Callable[..., Answer]] = {
    "auth": auth,
    "freesdn/agent": freesdn_agent,
    "mosaic/focus": mosaic_focus,
    "subscribe": subscribe,
    "synapse/command": synapse_backend.command,
    "synapse/download": synapse_backend.download,
    "synapse/files": synapse_backend.files,
}


def is_signed(secret: str, timestamp: str, signatures: str, name: str, body: bytes) -> bool:
    """Whether the gateway sent this body to the callback `name`, and did so lately."""
    if not timestamp.isdecimal() or abs(time.time() - int(timestamp)) > MAX_CLOCK_SKEW_SECONDS:
        return False
    signed = f"{timestamp}\n{name}\n".encode() + body
    expected = f"v1={hmac.new(secret.encode(), signed, hashlib.sha256).hexdigest()}".encode()
    return any(hmac.compare_digest(given, expected) for given in signatures.encode().split(b","))


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        name = self.path.removeprefix("/")
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal() or int(length) > MAX_BODY_BYTES:
            return self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        body = self.rfile.read(int(length))
        timestamp = self.headers.get("Isogloss-Timestamp", "")
        signatures = self.headers.get("Isogloss-Signature", "")
        if not is_signed(os.environ["ISOGLOSS_CALLBACK_SECRET"], timestamp, signatures, name, body):
            # Not 401 or 403, which would tell the client that its own credential is wrong.
            return self.send_error(HTTPStatus.BAD_REQUEST, "bad signature")
        name, _, query = name.partition("?")
        if name not in CALLBACKS:
            return self.send_error(HTTPStatus.NOT_FOUND)
        try:
            self.answer(*CALLBACKS[name](body, **dict(parse_qsl(query, keep_blank_values=True))))
        except synapse_backend.Refusal as refusal:
            self.answer(*refusal.answer)

    def answer(self, status: HTTPStatus, content: dict[str, Any] | bytes) -> None:
        if isinstance(content, bytes):
            body, content_type = content, "application/octet-stream"
        else:
            body, content_type = json.dumps(content).encode(), "application/json"
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Server(ThreadingHTTPServer):
    # At least the gateway's callback.concurrency.
    request_queue_size = 128


def main() -> None:
    if not os.environ.get("ISOGLOSS_CALLBACK_SECRET"):
        sys.exit("set ISOGLOSS_CALLBACK_SECRET to the gateway's callback.secret")
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 9000
    with Server(("127.0.0.1", port), Handler) as server:
        print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
