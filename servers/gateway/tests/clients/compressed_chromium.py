"""Speaks Cozy through permessage-deflate with Chromium.

Usage: python3 compressed_chromium.py HOST:PORT TOKEN
"""

import sys

from browser import open_page

host, token = sys.argv[1:]
TEXT = "café " * 2000
SUBSCRIBE = """async ([host, token, text]) => {
  const socket = new WebSocket(`ws://${host}/realtime/`);
  const next = () => new Promise((give) => (socket.onmessage = ({ data }) => give(JSON.parse(data))));
  await new Promise((open) => (socket.onopen = open));
  socket.send(JSON.stringify({ method: "AUTH", payload: token }));
  socket.send(JSON.stringify({ method: "SUBSCRIBE", payload: { type: "io.example.notes" } }));
  socket.send(JSON.stringify({ method: "UNKNOWN", text }));
  const answer = await next();
  window.notice = next();
  return [socket.extensions, answer.payload.code];
}"""

with open_page() as page:
    extensions, code = page.evaluate(SUBSCRIBE, [host, token, TEXT])
    assert extensions.startswith("permessage-deflate") and code == "method not allowed"
    url, headers = f"http://{host}/realtime/io.example.notes/a", {"Authorization": f"Bearer {token}"}
    assert page.request.post(url, data={"text": TEXT}, headers=headers).ok
    assert page.evaluate("window.notice")["payload"]["doc"]["text"] == TEXT
print("passed")
