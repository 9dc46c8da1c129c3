"""Speaks Cozy through permessage-deflate with the PyPI package websockets.

Usage: python3 compressed_websockets.py HOST:PORT TOKEN
"""

import json
import sys
from urllib.request import Request, urlopen

from websockets.sync.client import connect

host, token = sys.argv[1:]
TEXT = "café " * 2000

with connect(f"ws://{host}/realtime/") as socket:
    assert [extension.name for extension in socket.protocol.extensions] == ["permessage-deflate"]
    socket.send(json.dumps({"method": "AUTH", "payload": token}))
    socket.send(json.dumps({"method": "SUBSCRIBE", "payload": {"type": "io.example.notes"}}))
    socket.send(['{"method": "UNKNOWN", "text": "', TEXT, '"}'])
    assert json.loads(socket.recv())["payload"]["code"] == "method not allowed"

    body = json.dumps({"text": TEXT}).encode()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    urlopen(Request(f"http://{host}/realtime/io.example.notes/a", body, headers))
    assert json.loads(socket.recv())["payload"]["doc"]["text"] == TEXT
print("passed")
