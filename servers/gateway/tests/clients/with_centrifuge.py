"""Drives the PyPI packages centrifuge-python and cent, through a proxy that cuts the client off.

Usage: with_centrifuge.py HOST:PORT OTHER_NODE TOKEN_OF_PY
"""

import asyncio
import itertools
import json
import sys

import cent
import centrifuge

NEAR, FAR, TOKEN = sys.argv[1:]
LAST = 100


class Proxy:
    """Each connection goes to the other node than the last."""

    nodes, writers = itertools.cycle([NEAR, FAR]), []

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*next(self.nodes).split(":"))
        self.writers += [writer, far_writer]
        await asyncio.gather(self.copy(reader, far_writer), self.copy(far_reader, writer), return_exceptions=True)

    async def copy(self, reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()

    def cut(self):
        while self.writers:
            self.writers.pop().transport.abort()


class Listener(centrifuge.SubscriptionEventHandler):
    def __init__(self):
        self.got = []

    async def on_publication(self, context):
        data = context.pub.data
        self.got.append((json.loads(data) if isinstance(data, bytes) else data)["n"])


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def drive(api, other_api, use_protobuf):
    proxy, listener, channel = Proxy(), Listener(), f"chat:py{use_protobuf:d}"
    server = await asyncio.start_server(proxy.serve, "127.0.0.1", 0)
    url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/connection/websocket"
    client = centrifuge.Client(url, token=TOKEN, use_protobuf=use_protobuf, min_reconnect_delay=0.01, max_reconnect_delay=0.05)
    subscription = client.new_subscription(channel, events=listener)
    await client.connect()
    await subscription.subscribe()
    await subscription.ready()
    await subscription.publish(b'{"n": 0}' if use_protobuf else {"n": 0})
    assert (await subscription.presence_stats()).num_users == 1
    assert [it.user for it in (await api.presence(cent.PresenceRequest(channel=channel))).presence.values()] == ["py"]
    assert (await api.channels(cent.ChannelsRequest(pattern=channel))).channels[channel].num_clients == 1

    for n in range(1, LAST + 1):
        if n % 25 == 10:
            await until(lambda: listener.got[-1] == n - 1)
            proxy.cut()
        request = cent.PublishRequest(channel=channel, data={"n": n}, idempotency_key=str(n))
        first, second = await asyncio.gather(api.publish(request), other_api.publish(request))
        assert first == second and first.offset == n + 1
    await until(lambda: listener.got[-1] == LAST)
    assert listener.got == list(range(LAST + 1)), listener.got
    assert len((await subscription.history(limit=3)).publications) == 3

    requests = [cent.HistoryRemoveRequest(channel=channel), cent.HistoryRequest(channel=channel, limit=-1)]
    history = (await api.batch(cent.BatchRequest(requests=requests))).replies[1]
    assert (history.publications, history.offset) == ([], LAST + 1)
    assert len((await api.broadcast(cent.BroadcastRequest(channels=["a", "b"], data={}))).responses) == 2
    await api.subscribe(cent.SubscribeRequest(user="py", channel="plain"))
    await api.unsubscribe(cent.UnsubscribeRequest(user="py", channel=channel))
    await until(lambda: subscription.state == centrifuge.SubscriptionState.UNSUBSCRIBED)
    await api.disconnect(cent.DisconnectRequest(user="py"))
    await until(lambda: client.state == centrifuge.ClientState.DISCONNECTED)


async def main():
    async with cent.AsyncClient(f"http://{FAR}/api", "key") as api, cent.AsyncClient(f"http://{NEAR}/api", "key") as other:
        for use_protobuf in (False, True):
            await drive(api, other, use_protobuf)
    print("passed")


asyncio.run(main())
