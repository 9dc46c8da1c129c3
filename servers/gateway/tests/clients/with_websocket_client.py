"""Subscribes to one topic in Cozy, FreeSDN and Mosaic with the PyPI package websocket-client.

Prints "ready", and then the next message of each.
Usage: python3 with_websocket_client.py HOST:PORT TOPIC COZY_TOKEN FREESDN_TOKEN MOSAIC_KEY
"""

import json
import sys

from websocket import create_connection

host, topic, cozy_token, freesdn_token, mosaic_key = sys.argv[1:]

cozy = create_connection(f"ws://{host}/realtime/", subprotocols=["io.cozy.websocket"])
cozy.send(json.dumps({"method": "AUTH", "payload": cozy_token}))
cozy.send(json.dumps({"method": "SUBSCRIBE", "payload": {"type": topic}}))
# Only an error is answered, and shows that the commands before it have run.
cozy.send(json.dumps({"method": "UNKNOWN"}))
assert json.loads(cozy.recv())["payload"]["code"] == "method not allowed"

freesdn = create_connection(f"ws://{host}/api/v1/ws", cookie=f"freesdn_access={freesdn_token}")
freesdn.send(json.dumps({"type": "subscribe", "subscriptions": [topic]}))
assert json.loads(freesdn.recv())["type"] == "connected"
assert json.loads(freesdn.recv())["subscriptions"] == [topic]

mosaic = create_connection(f"ws://{host}/api/ws", header=[f"Authorization: Bearer {mosaic_key}"])

print("ready", flush=True)
for socket in (cozy, freesdn, mosaic):
    print(json.dumps(json.loads(socket.recv())), flush=True)
    socket.close()
