"""Drives pusher-js in Chromium, with the PyPI package pusher as its backend.

Usage: with_pusher.py HOST:PORT OTHER_NODE WEBHOOK_INBOX
"""

import json
import sys
import urllib.request

import pusher

from browser import open_page

NEAR, FAR, INBOX = sys.argv[1:]
backend = pusher.Pusher("1", "key", "secret", ssl=False, host="127.0.0.1", port=int(FAR.split(":")[1]))
SCRIPT = """(port) => {
  window.client = new Pusher("key", {
    cluster: "", wsHost: "127.0.0.1", wsPort: port, forceTLS: false, enabledTransports: ["ws"], enableStats: false,
    channelAuthorization: { customHandler: async (it, answer) => answer(null, await authorize(it.channelName, it.socketId)) },
  });
  window.got = [];
  window.room = client.subscribe("presence-web");
  room.bind("hi", (data) => got.push(data));
}"""

with open_page() as page:
    page.expose_function("authorize", lambda channel, socket: backend.authenticate(channel, socket, {"user_id": 5}))
    page.add_script_tag(path="node_modules/pusher-js/dist/web/pusher.min.js")
    page.evaluate(SCRIPT, int(NEAR.split(":")[1]))
    page.wait_for_function("room.subscribed")

    backend.trigger("presence-web", "hi", {"n": 0}, socket_id=page.evaluate("client.connection.socket_id"))
    backend.trigger(["presence-web", "other"], "hi", {"n": "é"})
    backend.trigger_batch([{"channel": "presence-web", "name": "hi", "data": {"n": 2}}])
    page.wait_for_function("got.length >= 2")
    assert page.evaluate("got") == [{"n": "é"}, {"n": 2}]

    assert backend.users_info("presence-web") == {"users": [{"id": "5"}]}
    counts = {"occupied": True, "user_count": 1, "subscription_count": 1}
    assert backend.channel_info("presence-web", ["user_count", "subscription_count"]) == counts
    assert backend.channels_info("presence-w", ["user_count"]) == {"channels": {"presence-web": {"user_count": 1}}}

    page.close()
    events = []
    while {"name": "member_removed", "channel": "presence-web", "user_id": "5"} not in events:
        for request in json.load(urllib.request.urlopen(INBOX)):
            headers = request["headers"]
            events += backend.validate_webhook(headers["x-pusher-key"], headers["x-pusher-signature"], request["rawBody"])["events"]

print("passed")
