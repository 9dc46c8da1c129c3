// Drives the npm package centrifuge, in one of its builds, through a proxy that cuts it off.
// Usage: node with-centrifuge.mjs HOST:PORT OTHER_NODE json|protobuf

import assert from 'node:assert/strict'
import { createHmac } from 'node:crypto'
import { once } from 'node:events'
import net from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'

import WebSocket from 'ws'

const [near, far, format] = process.argv.slice(2)
const { Centrifuge } = await import(format === 'json' ? 'centrifuge' : 'centrifuge/build/protobuf')
const pack = (value) => (format === 'json' ? value : new TextEncoder().encode(JSON.stringify(value)))
const unpack = (data) => (format === 'json' ? data : JSON.parse(new TextDecoder().decode(data)))
const room = `chat:${format}`

const sign = (claims) => {
  const text = [{ alg: 'HS256' }, claims].map((it) => Buffer.from(JSON.stringify(it)).toString('base64url')).join('.')
  return `${text}.${createHmac('sha256', 'secret').update(text).digest('base64url')}`
}
const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds
const post = async (path, headers, body) => (await fetch(`http://${far}${path}`, { method: 'POST', headers, body: JSON.stringify(body) })).json()
const api = (method, body) => post(`/api/${method}`, { 'x-api-key': 'key' }, body)
const next = (emitter, name) => new Promise((resolve) => emitter.once(name, resolve))
const until = async (condition) => {
  while (!(await condition())) await pause(10)
}

// Each connection goes to the other node than the last.
let [sockets, turn] = [[], 0]
const proxy = net.createServer((client) => {
  const [host, port] = [near, far][turn++ % 2].split(':')
  const server = net.connect(port, host)
  for (const socket of [client, server]) socket.on('error', () => {})
  client.pipe(server).pipe(client)
  sockets.push(client, server)
})
await once(proxy.listen(0, '127.0.0.1'), 'listening')
const connect = (address, options) => {
  const client = new Centrifuge(`ws://${address}/connection/websocket`, { websocket: WebSocket, minReconnectDelay: 10, maxReconnectDelay: 50, ...options })
  client.connect()
  return client
}

const [user, personal] = [`ann-${format}`, `chat:ann-${format}`]
let [tokens, grants] = [0, 0]
const ann = connect(`127.0.0.1:${proxy.address().port}`, {
  token: sign({ sub: user, exp: 1 }),
  getToken: async () => sign({ sub: user, info: { name: 'Ann' }, channels: [personal], exp: inSeconds(++tokens < 3 ? 2 : 600) }),
})
const [got, gotPersonally, gaps] = [[], [], []]
ann.on('publication', ({ data }) => gotPersonally.push(unpack(data)))
const chat = ann.newSubscription(room, { joinLeave: true, delta: 'fossil' })
chat.on('publication', ({ data }) => got.push(unpack(data)))
chat.on('subscribed', ({ wasRecovering, recovered }) => wasRecovering && !recovered && gaps.push(1))
const secret = ann.newSubscription(`$${room}`, { getToken: async ({ channel }) => sign({ sub: user, channel, exp: inSeconds(++grants < 2 ? 2 : 600) }) })
chat.subscribe()
secret.subscribe()
await Promise.all([chat.ready(), secret.ready()])
await until(() => tokens === 3 && grants === 2)
assert.deepEqual([ann.state, secret.state], ['connected', 'subscribed'])

const joined = next(chat, 'join')
const bob = connect(far, { token: sign({ sub: 'bob', info: [1] }) })
const bobsChat = bob.newSubscription(room)
bobsChat.subscribe()
assert.deepEqual(unpack((await joined).info.connInfo), [1])
assert.deepEqual(await chat.presenceStats(), { numClients: 2, numUsers: 2 })
assert.deepEqual(Object.values((await chat.presence()).clients).map((it) => it.user).sort(), [user, 'bob'])
const said = next(chat, 'publication')
await bobsChat.publish(pack(0))
assert.equal((await said).info.user, 'bob')
assert.deepEqual(unpack((await bob.rpc('sum', pack([1, 2]))).data), { sum: 3 })
await bob.send(pack({ from: format }))
const forbidden = bob.newSubscription(`$${room}`)
forbidden.subscribe()
assert.equal((await next(forbidden, 'unsubscribed')).code, 103)
const left = next(chat, 'leave')
await api('disconnect', { user: 'bob' })
assert.equal((await left).info.user, 'bob')
await until(() => bob.state === 'disconnected')

const LAST = 250
for (let n = 1; n <= LAST; n++) {
  if (n % 25 === 0) sockets.splice(0).forEach((socket) => socket.resetAndDestroy())
  if (n % 25 === 20) await until(() => chat.state === 'subscribed')
  await api('broadcast', { channels: [room, personal], data: n })
}
await until(() => got.at(-1) === LAST && gotPersonally.at(-1) === LAST)
const all = Array.from({ length: LAST + 1 }, (_, n) => n)
assert.deepEqual([got, gotPersonally, gaps], [all, all.slice(1), []])
assert.ok(turn > 5)
const { publications } = await chat.history({ limit: 2, reverse: true })
assert.deepEqual(publications.map(({ data }) => unpack(data)), [LAST, LAST - 1])

const subscribed = next(ann, 'subscribed')
await api('subscribe', { user, channel: 'plain' })
assert.equal((await subscribed).channel, 'plain')
await api('unsubscribe', { user, channel: room })
await until(() => chat.state === 'unsubscribed')
const stopped = next(ann, 'disconnected')
await post('/_isogloss/revoke', { authorization: 'Bearer the-test-api-key' }, { user })
assert.equal((await stopped).code, 3503)
console.log('passed')
process.exit()
