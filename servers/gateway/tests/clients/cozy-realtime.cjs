// Drives Cozy's own client against a gateway, and fails on the first thing that is wrong.
// Usage: node cozy-realtime.cjs HOST:PORT TOKEN API_KEY

const assert = require('node:assert/strict')
const { EventEmitter } = require('node:events')
const { setTimeout: sleep } = require('node:timers/promises')

globalThis.WebSocket = require('ws')
const CozyRealtime = require('cozy-realtime').default

const [host, token, apiKey] = process.argv.slice(2)
const FILES = 'io.cozy.files'
const JOBS = 'io.cozy.jobs'

async function post(path, bearer, body) {
  const headers = { authorization: `Bearer ${bearer}`, 'content-type': 'application/json' }
  const response = await fetch(`http://${host}${path}`, { method: 'POST', headers, body: JSON.stringify(body) })
  assert.ok(response.ok, `${path}: ${response.status} ${await response.text()}`)
}

const publish = event => post('/_isogloss/publish', apiKey, { tenant: host, ...event })

const client = new EventEmitter()
client.getStackClient = () => ({
  uri: `http://${host}`,
  getAccessToken: () => token,
  fetchJSON: (_method, path, body) => post(path, token, body)
})
const realtime = new CozyRealtime({ client })

const calls = []
const handler = name => doc => calls.push([name, doc])

// Nothing is acknowledged. But commands and events each keep their order, so once a new
// subscription brings a probe, all that came before it has been dealt with.
let probes = 0
async function settle() {
  const id = `probe-${probes++}`
  let hasArrived = false
  realtime.subscribe('created', JOBS, id, () => (hasArrived = true))
  while (!hasArrived) {
    await publish({ topic: JOBS, id, op: 'create' })
    await sleep(20)
  }
  return calls.splice(0)
}

async function main() {
  const anyUpdate = handler('any updated')
  realtime.subscribe('created', FILES, handler('any created'))
  realtime.subscribe('updated', FILES, 'a', handler('a updated'))
  realtime.subscribe('updated', FILES, anyUpdate)
  realtime.subscribe('deleted', FILES, handler('any deleted'))
  realtime.subscribe('notified', JOBS, 'job', handler('job notified'))
  realtime.subscribe('created', 'io.cozy.contacts', handler('forbidden'))
  await settle()

  await publish({ topic: 'io.cozy.contacts', id: 'c', op: 'create' })
  await publish({ topic: FILES, id: 'a', op: 'create', data: { name: 'été' } })
  await publish({ topic: FILES, id: 'a', op: 'delete', meta: { rev: '2-b' } })
  await realtime.sendNotification(JOBS, 'job', { done: 3 })
  assert.deepEqual(await settle(), [
    ['any created', { _id: 'a', _type: FILES, name: 'été' }],
    ['any deleted', { _id: 'a', _type: FILES, _rev: '2-b' }],
    ['job notified', { _id: 'job', _type: JOBS, data: { done: 3 } }]
  ])

  const handlersOfAnUpdate = async () => {
    await settle()
    await publish({ topic: FILES, id: 'a', op: 'update' })
    return (await settle()).map(([name]) => name).sort()
  }
  assert.deepEqual(await handlersOfAnUpdate(), ['a updated', 'any updated'])

  // A second AUTH on the open socket.
  client.emit('login')
  assert.deepEqual(await handlersOfAnUpdate(), ['a updated', 'any updated'])

  // The server closes the socket, and the client comes back by itself.
  await post('/_isogloss/disconnect', apiKey, { tenant: host, user: 'demo' })
  assert.deepEqual(await handlersOfAnUpdate(), ['a updated', 'any updated'])

  realtime.unsubscribe('updated', FILES, anyUpdate)
  assert.deepEqual(await handlersOfAnUpdate(), ['a updated'])

  realtime.stop()
  console.log('passed')
  process.exit(0)
}

main()
