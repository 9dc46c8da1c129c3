// Speaks Cozy through permessage-deflate with the npm package ws.
// Usage: node compressed-ws.cjs HOST:PORT TOKEN

const assert = require('node:assert/strict')
const { on, once } = require('node:events')
const WebSocket = require('ws')

const [host, token] = process.argv.slice(2)
const text = 'café '.repeat(2000)

async function main() {
  const socket = new WebSocket(`ws://${host}/realtime/`, { perMessageDeflate: { threshold: 0 } })
  const messages = on(socket, 'message')
  const next = async () => JSON.parse((await messages.next()).value[0])
  const [[{ socket: tcp }]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')])
  assert.equal(socket.extensions, 'permessage-deflate')
  socket.send(JSON.stringify({ method: 'AUTH', payload: token }))
  socket.send(JSON.stringify({ method: 'SUBSCRIBE', payload: { type: 'io.example.notes' } }))
  socket.send(JSON.stringify({ method: 'UNKNOWN', text }))
  assert.equal((await next()).payload.code, 'method not allowed')

  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' }
  const body = JSON.stringify({ text })
  await fetch(`http://${host}/realtime/io.example.notes/a`, { method: 'POST', headers, body })
  assert.equal((await next()).payload.doc.text, text)
  assert.ok(tcp.bytesRead < 2000 && tcp.bytesWritten < 2000)

  socket.send('x'.repeat(1 << 20))
  assert.equal((await once(socket, 'close'))[0], 1009)
  console.log('passed')
}

main()
