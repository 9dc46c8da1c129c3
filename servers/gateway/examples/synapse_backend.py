"""The Synapse callbacks of backend.py: a daemon that lists torrents and keeps files, but has no engine.

It publishes its resources to the gateway, so it needs:

    export ISOGLOSS_API_KEY=...             # the gateway reads the same variable
    export ISOGLOSS_LISTEN=127.0.0.1:8080   # the default
    export DOWNLOAD_DIR=downloads           # the default
"""

import base64
import hashlib
import io
import json
import os
import tarfile
from collections.abc import Callable
from datetime import datetime, timezone
from http import HTTPStatus
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

Fields = dict[str, Any]

DOWNLOAD_DIR = Path(os.environ.get("DOWNLOAD_DIR", "downloads")).resolve()

# Where each torrent's data lies. A real backend keeps this across restarts, as the gateway keeps its table.
DIRECTORIES: dict[str, Path] = {}


class Refusal(Exception):
    """Becomes the client's error message."""

    def __init__(self, status: HTTPStatus, reason: str, kind: str | None = None) -> None:
        self.answer = status, {"type": kind, "reason": reason}


def command(body: bytes) -> tuple[HTTPStatus, Fields]:
    """Carries out what a client has asked for."""
    request = json.loads(body)
    if request["role"] == "viewer":
        raise Refusal(HTTPStatus.FORBIDDEN, "viewers may only look")
    if request["command"] not in COMMANDS:
        raise Refusal(HTTPStatus.NOT_IMPLEMENTED, f"this backend has no {request['command']}")
    return HTTPStatus.OK, {"id": COMMANDS[request["command"]](request)}


def files(body: bytes, path: str, role: str = "", **_: str) -> tuple[HTTPStatus, Fields]:
    """Unpacks a tarball, which the gateway has found to hold only plain files and directories."""
    if role == "viewer":
        raise Refusal(HTTPStatus.FORBIDDEN, "viewers may only look")
    with tarfile.open(fileobj=io.BytesIO(body), mode="r:") as tarball:
        for member in tarball:
            if member.isfile() and (content := tarball.extractfile(member)):
                target = confined(path, member.name)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(content.read())
    return HTTPStatus.OK, {}


def download(body: bytes) -> tuple[HTTPStatus, bytes]:
    """Gives part of a file. A real backend streams it."""
    request = json.loads(body)
    try:
        with confined(DIRECTORIES[request["torrent_id"]], request["path"]).open("rb") as file:
            file.seek(request["offset"])
            return HTTPStatus.OK, file.read(request["length"])
    except (KeyError, OSError):
        raise Refusal(HTTPStatus.NOT_FOUND, "the file is not here") from None


def add_torrent(request: Fields) -> str:
    try:
        metainfo = base64.b64decode(request["metainfo"])
        info, start, end = read_info(metainfo)
        name = info[b"name"].decode()
        listed = info.get(b"files", [{b"path": [], b"length": info.get(b"length")}])
        sizes = {"/".join([name, *map(bytes.decode, it[b"path"])]): int(it[b"length"]) for it in listed}
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise Refusal(HTTPStatus.BAD_REQUEST, "Invalid torrent file uploaded", "TRANSFER_FAILED") from None
    info_hash = hashlib.sha1(metainfo[start:end]).digest()
    torrent_id = info_hash.hex().upper()
    if torrent_id in DIRECTORIES:
        raise Refusal(HTTPStatus.CONFLICT, f"Torrent {torrent_id} already exists")
    directory = confined(request["path"] or "")

    now = datetime.now(timezone.utc).isoformat()
    shared = {"progress": int(request["import"]), "availability": 0, "priority": 3}
    counts = ["rate_up", "rate_down", "transferred_up", "transferred_down", "peers", "trackers"]
    torrent = shared | dict.fromkeys(counts, 0) | {
        "name": name, "path": str(directory), "size": sum(sizes.values()), "files": len(sizes),
        "status": "pending" if request["start"] else "paused", "strategy": "rarest", "private": False,
        "created": now, "modified": now, "tracker_urls": [], "piece_field": "",
    }
    events = [{"topic": "torrent", "op": "create", "id": torrent_id, "data": torrent}]
    for path, size in sizes.items():
        file_id = hashlib.sha1(info_hash + b"FILE" + path.encode()).hexdigest().upper()
        file = shared | {"torrent_id": torrent_id, "path": path, "size": size}
        events.append({"topic": "file", "op": "create", "id": file_id, "data": file})
    publish(request, events)
    DIRECTORIES[torrent_id] = directory
    return torrent_id


def set_status(request: Fields, status: str) -> None:
    publish(request, [{"topic": "torrent", "op": "update", "id": request["id"], "data": {"status": status}}])


def update(request: Fields) -> None:
    """On success the gateway puts the new settings in its table."""
    if "path" in request:
        raise Refusal(HTTPStatus.NOT_IMPLEMENTED, "this backend cannot move a torrent")


def remove(request: Fields) -> None:
    """On success the gateway removes the resource from its table."""
    if request["artifacts"]:
        raise Refusal(HTTPStatus.NOT_IMPLEMENTED, "this backend deletes no data")
    DIRECTORIES.pop(request["id"], None)


COMMANDS: dict[str, Callable[[Fields], str | None]] = {
    "add_torrent": add_torrent,
    "pause": lambda request: set_status(request, "paused"),
    "resume": lambda request: set_status(request, "pending"),
    "update": update,
    "remove": remove,
}


def publish(request: Fields, events: list[Fields]) -> None:
    body = json.dumps([event | {"tenant": request["tenant"]} for event in events])
    headers = {"Authorization": f"Bearer {os.environ['ISOGLOSS_API_KEY']}", "Content-Type": "application/json"}
    gateway = HTTPConnection(os.environ.get("ISOGLOSS_LISTEN", "127.0.0.1:8080"), timeout=60)
    try:
        gateway.request("POST", "/_isogloss/publish", body, headers)
        if gateway.getresponse().status != HTTPStatus.OK:
            raise Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "the change could not be published")
    finally:
        gateway.close()


def confined(*parts: str | Path) -> Path:
    """The gateway refuses `..`, but only the backend knows where absolute paths and links may lead."""
    path = DOWNLOAD_DIR.joinpath(*parts).resolve()
    if not path.is_relative_to(DOWNLOAD_DIR):
        raise Refusal(HTTPStatus.BAD_REQUEST, "the path is outside the download directory")
    return path


def read_info(metainfo: bytes) -> tuple[Any, int, int]:
    """A torrent file's `info` dictionary, and where it starts and ends."""
    end = 1
    while True:
        key, start = bdecode(metainfo, end)
        value, end = bdecode(metainfo, start)
        if key == b"info":
            return value, start, end


def bdecode(data: bytes, at: int) -> tuple[Any, int]:
    """The value that starts at `at`, and where it ends."""
    kind = chr(data[at])
    if kind == "i":
        end = data.index(b"e", at)
        return int(data[at + 1 : end]), end + 1
    if kind in "ld":
        items, at = [], at + 1
        while data[at] != ord("e"):
            item, at = bdecode(data, at)
            items.append(item)
        return (items if kind == "l" else dict(zip(items[::2], items[1::2]))), at + 1
    if not kind.isdigit():
        raise ValueError("not bencode")
    start = data.index(b":", at) + 1
    end = start + int(data[at : start - 1])
    return data[start:end], end
