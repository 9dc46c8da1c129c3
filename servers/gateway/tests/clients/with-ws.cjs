// Subscribes to one topic in Cozy, FreeSDN and Mosaic with the npm package ws. Prints "ready",
// and then the next message of each.
// Usage: node with-ws.cjs HOST:PORT TOPIC COZY_TOKEN FREESDN_TOKEN MOSAIC_KEY

const assert = require('node:assert/strict')
const { on, once } = require('node:events')
const WebSocket = require('ws')

const [host, topic, cozyToken, freesdnToken, mosaicKey] = process.argv.slice(2)

async function open(path, protocols, headers) {
  const socket = new WebSocket(`ws://${host}${path}`, protocols, { headers })
  const messages = on(socket, 'message')
  await once(socket, 'open')
  return {
    socket,
    send: message => socket.send(JSON.stringify(message)),
    next: async () => JSON.parse((await messages.next()).value[0])
  }
}

async function main() {
  const cozy = await open('/realtime/', ['io.cozy.websocket'])
  cozy.send({ method: 'AUTH', payload: cozyToken })
  cozy.send({ method: 'SUBSCRIBE', payload: { type: topic } })
  // Only an error is answered, and shows that the commands before it have run.
  cozy.send({ method: 'UNKNOWN' })
  assert.equal((await cozy.next()).payload.code, 'method not allowed')

  const freesdn = await open('/api/v1/ws', [])
  freesdn.send({ type: 'auth', token: freesdnToken })
  freesdn.send({ type: 'subscribe', subscriptions: [topic] })
  assert.equal((await freesdn.next()).type, 'connected')
  assert.deepEqual((await freesdn.next()).subscriptions, [topic])

  const mosaic = await open('/api/ws', [], { authorization: `Bearer ${mosaicKey}` })

  console.log('ready')
  for (const { socket, next } of [cozy, freesdn, mosaic]) {
    console.log(JSON.stringify(await next()))
    socket.close(1000)
    assert.equal((await once(socket, 'close'))[0], 1000)
  }
}

main()
