"""Has a release write every stored format, and packs the results for the tests that open them.

    python3 write.py DIRECTORY_OF_ITS_BINARIES NAME

It needs `nats-server` and the package `websocket-client`. `first` is commit 84bfc15. Each archive
holds `expected.json`, which is what that release itself answered.
"""

import hashlib
import json
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import websocket

BINARIES, NAME = Path(sys.argv[1]).resolve(), sys.argv[2]
HERE = Path(__file__).resolve().parent
CONFIG = """api_key = "the-test-api-key"
[freesdn]
[mosaic]
users = [{ id = 1, name = "alice", role = "admin", api_key = "the-key-before-its-rotation" }]
[synapse]
[record]
"""
TORRENT = {
    "name": "Album é", "path": "/srv", "piece_field": "", "status": "idle", "strategy": "rarest", "priority": 3,
    "peers": 0, "trackers": 1, "rate_up": 0, "rate_down": 0, "transferred_up": 2**53 + 1, "transferred_down": 0,
    "progress": 0.25, "availability": 1, "created": "2026-01-01T00:00:00Z", "modified": "2026-01-01T00:00:00Z",
    "private": False, "tracker_urls": ["tracker.example"],
}


@contextmanager
def serving(home: Path, program: str, *args: str) -> Iterator[str]:
    """Gives the address. It ends with kill -9, so that the files are as a crash leaves them."""
    command = [str(BINARIES / program), "--listen", "127.0.0.1:0", *args]
    with subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        try:
            yield process.stdout.readline().strip().split("//")[1]
        finally:
            process.kill()


def post(address: str, path: str, key: str, body: bytes) -> bytes:
    headers = {"Authorization": f"Bearer {key}", "Origin": f"http://{address}"}
    return bytes(urllib.request.urlopen(urllib.request.Request(f"http://{address}{path}", body, headers)).read())


class Synapse:
    def __init__(self, address: str, password: str) -> None:
        self.socket = websocket.create_connection(f"ws://{address}/?password={password}", timeout=30)
        self.serial = 0

    def send(self, kind: str, /, **fields: Any) -> None:
        self.serial += 1
        self.socket.send(json.dumps({"type": kind, "serial": self.serial, **fields}))

    def reply(self) -> Any:
        while (message := json.loads(self.socket.recv())).get("serial") != self.serial:
            pass
        assert "reason" not in message, message
        return message

    def ask(self, kind: str, /, **fields: Any) -> Any:
        self.send(kind, **fields)
        return self.reply()


def fill_gateway(home: Path, *config: str) -> None:
    with serving(home, "isogloss", *config) as address:
        def run(*args: str) -> str:
            command = [str(BINARIES / "isogloss"), *config, "--listen", address, *args]
            return subprocess.run(command, cwd=home, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

        def control(route: str, body: object) -> None:
            post(address, f"/_isogloss/{route}", "the-test-api-key", json.dumps(body).encode())

        def token(user: str, version: int = 0) -> str:
            return run("token", "freesdn", "--user", user, "--token-version", str(version), "--ttl", "36500d")

        refused = [token("alice")]
        control("revoke", {"user": "alice"})
        control("revoke", {"user": "carol", "token_version": 3})
        refused.append(token("carol", 2))
        admitted = [token("alice"), token("bob"), token("carol", 3)]

        tracker = {"torrent_id": "T", "url": "udp://tracker.example:80", "last_report": "2026-01-01T00:00:00Z"}
        control("publish", [{"topic": "torrent", "op": "create", "id": "T", "data": TORRENT},
                            {"topic": "tracker", "op": "create", "id": "K", "data": tracker}])
        control("publish", {"topic": "torrent", "op": "update", "id": "T", "data": {"progress": 0.5}})
        password = run("token", "synapse")
        synapse = Synapse(address, password)
        synapse.ask("UPDATE_RESOURCE", resource={"id": "T", "user_data": {"label": "jazz", "stars": [4, 5]}})

        run("record", "keygen", "author.pem")
        for kind, text in [("2", "a replaced profile"), ("2", "a profile"), ("3", "a note"), ("5", "long " * 20_000)]:
            run("record", "submit", "--key", "author.pem", "--kind", kind, "--tag", "7=jazz", text)
        (home / "author.pem").unlink()
        run("record", "export", "records.backup")

        rotated = post(address, "/api/me/api_key/rotate", "the-key-before-its-rotation", b"{}")
        expected = {
            "admitted": admitted, "refused": refused, "mosaic_key": json.loads(rotated)["api_key"],
            "synapse_password": password, "resources": synapse.ask("GET_RESOURCES", ids=["T", "K"])["resources"],
            "records": run("record", "query", "--tag", "7=jazz"),
        }
        (home / "expected.json").write_text(json.dumps(expected))


def single_node(home: Path) -> None:
    (home / "isogloss.toml").write_text(CONFIG)
    fill_gateway(home, "--config", "isogloss.toml")


def cluster(home: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    broker = ["nats-server", "--addr", "127.0.0.1", "--port", str(port), "--jetstream", "--store_dir", "broker"]
    with subprocess.Popen(broker, cwd=home, stderr=subprocess.DEVNULL) as process:
        try:
            (home / "isogloss.toml").write_text(f"broker = 'nats://127.0.0.1:{port}'\n{CONFIG}")
            fill_gateway(home, "--config", "isogloss.toml")
        finally:
            process.terminate()
    (home / "isogloss.toml").write_text(CONFIG)


def daemon(home: Path) -> None:
    options = ["--offline", "--data-dir", "data", "--download-dir", "downloads"]
    with serving(home, "isogloss-torrentd", *options) as address:
        password = (home / "data/password").read_text().strip()
        synapse, ids = Synapse(address, password), []
        for name, start in [("seeded.txt", True), ("paused.txt", False)]:
            content = name.encode() * 1000
            (home / "downloads/albums").mkdir(exist_ok=True)
            (home / "downloads/albums" / name).write_bytes(content)
            info = b"d6:lengthi10000e4:name10:%s12:piece lengthi16384e6:pieces20:%se" % (name.encode(), hashlib.sha1(content).digest())
            metainfo = b"d8:announce24:udp://tracker.example:804:info%se" % info
            offer = synapse.ask("UPLOAD_TORRENT", size=len(metainfo), path="albums", start=start)
            post(address, "/", offer["token"], metainfo)
            ids += synapse.reply()["ids"]
        synapse.ask("UPDATE_RESOURCE", resource={"id": ids[0], "throttle_up": 50_000, "user_data": {"label": "jazz"}})
        ids += synapse.ask("UPLOAD_MAGNET", uri="magnet:?xt=urn:btih:" + "ab" * 20 + "&dn=later", start=False)["ids"]
        while synapse.ask("GET_RESOURCES", ids=ids)["resources"][0]["status"] != "idle":
            time.sleep(0.1)
        kept = ["id", "name", "status", "created", "throttle_up", "user_data", "tracker_urls", "size"]
        torrents = [{key: it[key] for key in kept} for it in synapse.ask("GET_RESOURCES", ids=ids)["resources"]]
        (home / "expected.json").write_text(json.dumps({"password": password, "torrents": torrents}))


def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


for fill, path in [
    (single_node, HERE / f"{NAME}.tar.gz"),
    (cluster, HERE / f"{NAME}-cluster.tar.gz"),
    (daemon, HERE / f"../../../torrentd/tests/released/{NAME}.tar.gz"),
]:
    with tempfile.TemporaryDirectory() as directory:
        fill(Path(directory))
        path.parent.mkdir(exist_ok=True)
        with tarfile.open(path, "w:gz") as archive:
            archive.add(directory, ".", filter=anonymous)
