// Subscribes with the npm package eventsource, and prints a line of JSON for all that happens.
// Usage: node with-eventsource.mjs HOST:PORT PATH_AND_QUERY

import { EventSource } from 'eventsource'

const [host, path] = process.argv.slice(2)
const source = new EventSource(`http://${host}${path}`)
const report = (...what) => console.log(JSON.stringify(what))

source.onopen = () => report('open')
source.onerror = () => report(source.readyState === source.CLOSED ? 'stopped' : 'cut')
for (const type of ['message', 'sale', 'isogloss-gap']) {
  source.addEventListener(type, ({ data, lastEventId }) => report(type, data, lastEventId))
}
