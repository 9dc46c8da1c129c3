"""A backend publishes once through Pusher's SDK, to three protocols' clients in Chromium.

Usage: with_three_dialects.py HOST:PORT MERCURE_TOKEN CONNECTION_TOKEN SUBSCRIPTION_TOKEN
"""

import sys

import pusher

from browser import open_page

HOST, *TOKENS = sys.argv[1:]
backend = pusher.Pusher("1", "key", "secret", ssl=False, host="127.0.0.1", port=int(HOST.split(":")[1]))

# Each client listens to a private channel and then to a public one, which shows that no more will come.
SCRIPT = """async ([host, [mercure, connection, subscription], hasRight, isLate]) => {
  const got = { pusher: [], centrifugo: [], mercure: [] };
  (window.all ??= []).push(got);
  const channels = ["private-cache-orders", "cache-news"];

  const socket = new Pusher("key", {
    cluster: "", wsHost: "127.0.0.1", wsPort: host.split(":")[1], forceTLS: false, enabledTransports: ["ws"], enableStats: false,
    channelAuthorization: { customHandler: async (it, answer) => answer(null, hasRight ? await authorize(it.channelName, it.socketId) : { auth: "key:00" }) },
  });
  const client = new Centrifuge(`ws://${host}/connection/websocket`, { token: connection });
  client.connect();
  for (const name of channels) {
    const channel = socket.subscribe(name).bind("news", (data) => got.pusher.push(data));
    await new Promise((settled) => channel.bind("pusher:subscription_succeeded", settled).bind("pusher:subscription_error", settled));

    const token = hasRight && name === channels[0] ? subscription : "";
    const sub = client.newSubscription(name, { token, since: isLate ? { offset: 0, epoch: "" } : undefined });
    sub.on("publication", ({ data }) => got.centrifugo.push(data)).subscribe();
    await sub.ready();
  }

  const query = channels.map((name) => `topic=${name}&`).join("") + (isLate ? "lastEventID=earliest&" : "") + (hasRight ? `authorization=${mercure}` : "");
  const source = new EventSource(`http://${host}/.well-known/mercure?${query}`);
  source.onmessage = ({ data }) => got.mercure.push(JSON.parse(data));
  await new Promise((opened) => (source.onopen = opened));
}"""

with open_page() as page:
    page.expose_function("authorize", backend.authenticate)
    page.add_script_tag(path="node_modules/pusher-js/dist/web/pusher.min.js")
    page.add_script_tag(path="node_modules/centrifuge/dist/centrifuge.js")
    for is_late in (False, True):
        for has_right in (True, False):
            page.evaluate(SCRIPT, [HOST, TOKENS, has_right, is_late])
        if not is_late:
            backend.trigger("private-cache-orders", "news", {"order": 7})
            backend.trigger("cache-news", "news", {"end": True})
    page.wait_for_function("all.every((got) => Object.values(got).every((list) => list.at(-1)?.end))")
    for got, expected in zip(page.evaluate("all"), [[{"order": 7}], []] * 2, strict=True):
        assert all(data[:-1] == expected for data in got.values()), got

print("passed")
