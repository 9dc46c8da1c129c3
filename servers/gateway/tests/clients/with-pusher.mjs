// Drives pusher-js, Laravel Echo and the npm package pusher through all of the protocol.
// Usage: node with-pusher.mjs HOST:PORT OTHER_NODE WEBHOOK_INBOX

import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { setTimeout as pause } from 'node:timers/promises'

import Echo from 'laravel-echo'
import Backend from 'pusher'

const Pusher = createRequire(import.meta.url)('pusher-js')
const [near, far, inbox] = process.argv.slice(2)
const [host, port] = far.split(':')
const backend = new Backend({
  appId: '1', key: 'key', secret: 'secret', host, port,
  encryptionMasterKeyBase64: Buffer.alloc(32, 7).toString('base64'),
})

const options = (address, id) => ({
  cluster: '', wsHost: host, wsPort: address.split(':')[1], forceTLS: false, enabledTransports: ['ws'], enableStats: false,
  channelAuthorization: {
    customHandler: ({ socketId, channelName }, answer) => {
      const member = channelName.startsWith('presence-') ? { user_id: id, user_info: { name: `é ${id}` } } : undefined
      answer(null, channelName.endsWith('forged') ? { auth: 'key:00' } : backend.authorizeChannel(socketId, channelName, member))
    },
  },
  userAuthentication: {
    customHandler: ({ socketId }, answer) => answer(null, backend.authenticateUser(socketId, { id: `${id}` })),
  },
})
const next = (emitter, name) => new Promise((resolve) => emitter.bind(name, (...all) => resolve(all)))
const join = async (client, name) => {
  const channel = client.subscribe(name)
  await next(channel, 'pusher:subscription_succeeded')
  return channel
}
const get = async (path, params) => (await backend.get({ path, params })).json()
const until = async (condition) => {
  while (!(await condition())) await pause(20)
}

const [ann, bob] = [new Pusher('key', options(near, 7)), new Pusher('key', options(far, 'bob'))]

for (const name of ['news', 'private-a', 'private-encrypted-a']) {
  const [own, other] = await Promise.all([join(ann, name), join(bob, name)])
  const got = Promise.all([next(own, 'hi'), next(other, 'hi')])
  await backend.trigger(name, 'hi', { n: 1 }, { socket_id: ann.connection.socket_id })
  await backend.triggerBatch([{ channel: name, name: 'hi', data: { n: 2 } }])
  assert.deepEqual((await got).map(([data]) => data), [{ n: 2 }, { n: 1 }])
}
assert.equal((await next(ann.subscribe('private-forged'), 'pusher:subscription_error'))[0].status, 401)
await until(() => ann.channel('news').subscriptionCount === 2)

await next(ann.subscribe('cache-a'), 'pusher:cache_miss')
await backend.trigger('private-cache-a', 'price', { euro: 3 })
assert.deepEqual((await next(ann.subscribe('private-cache-a'), 'price'))[0], { euro: 3 })

const room = await join(ann, 'presence-room')
assert.deepEqual(room.members.me.info, { name: 'é 7' })
const added = next(room, 'pusher:member_added')
const bobsRoom = await join(bob, 'presence-room')
assert.equal(bobsRoom.members.count, 2)
assert.deepEqual((await added)[0], { id: 'bob', info: { name: 'é bob' } })
const typed = next(room, 'client-typing')
bobsRoom.trigger('client-typing', { on: true })
assert.deepEqual(await typed, [{ on: true }, { user_id: 'bob' }])
assert.deepEqual(await get('/channels/presence-room/users'), { users: [{ id: '7' }, { id: 'bob' }] })
assert.deepEqual(await get('/channels', { filter_by_prefix: 'presence-', info: 'user_count' }), {
  channels: { 'presence-room': { user_count: 2 } },
})

const echo = new Echo({ broadcaster: 'reverb', key: 'key', Pusher, withoutInterceptors: true, ...options(near, 'eve') })
const channel = echo.join('room')
const here = await new Promise((resolve) => channel.here(resolve))
assert.deepEqual(here.map(({ name }) => name).sort(), ['é 7', 'é bob', 'é eve'])
const shipped = new Promise((resolve) => channel.listen('Shipped', resolve))
await backend.trigger('presence-room', 'App\\Events\\Shipped', { order: 1 })
assert.deepEqual(await shipped, { order: 1 })
const whispered = next(bobsRoom, 'client-wave')
channel.whisper('wave', { hand: 'left' })
assert.deepEqual((await whispered)[0], { hand: 'left' })
assert.equal((await new Promise((resolve) => echo.private('forged').error(resolve))).status, 401)

ann.signin()
await until(() => ann.user.serverToUserChannel?.subscribed)
const personal = next(ann.user, 'note')
await backend.sendToUser('7', 'note', { to: 'you' })
assert.deepEqual((await personal)[0], { to: 'you' })
const leaving = new Promise((resolve) => channel.leaving(resolve))
await backend.terminateUserConnections('7')
assert.deepEqual(await leaving, { name: 'é 7' })
await until(() => ann.connection.state === 'disconnected')

await next(new Pusher('unknown', options(near)).connection, 'disconnected')

bob.disconnect()
echo.disconnect()
let hooks
await until(async () => {
  const requests = (await (await fetch(inbox)).json()).map((request) => backend.webhook(request))
  assert.ok(requests.every((request) => request.isValid()))
  hooks = requests.flatMap((request) => request.getEvents()).filter((event) => event.channel === 'presence-room')
  return hooks.length >= 10
})
assert.deepEqual(hooks.map(({ name, user_id }) => `${name} ${user_id ?? ''}`.trim()).sort(), [
  'channel_occupied', 'channel_vacated', 'client_event bob', 'client_event eve',
  ...['added', 'removed'].flatMap((what) => [7, 'bob', 'eve'].map((id) => `member_${what} ${id}`)),
])
console.log('passed')
process.exit()
