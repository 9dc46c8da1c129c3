// Bun's native publish, which is uWebSockets' topic tree. It checks no token.
// Usage: [COMPRESSION=1] bun bun.ts PORT [CERT KEY]

type Published = { topic: string; id: string; op: keyof typeof VERBS; data: unknown };
type Command = { method: string; payload: { type: string; id?: string } };

const VERBS = { create: "CREATED", update: "UPDATED", delete: "DELETED", notify: "NOTIFIED" };
const UNKNOWN_METHOD = '{"event":"error","payload":{"status":"405 Method Not Allowed"}}';
const [port, cert, key] = Bun.argv.slice(2);
const compresses = Bun.env.COMPRESSION === "1";

async function publish(request: Request): Promise<Response> {
  const events = (await request.json()) as Published[];
  for (const { topic, id, op, data } of events) {
    const message = JSON.stringify({ event: VERBS[op], payload: { type: topic, id, doc: data } });
    server.publish(topic, message, compresses);
    server.publish(`${topic}/${id}`, message, compresses);
  }
  return Response.json({ published: events.length });
}

const server = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(port),
  development: false,
  tls: cert ? { cert: Bun.file(cert), key: Bun.file(key) } : undefined,
  fetch(request, server) {
    if (request.method === "POST") return publish(request);
    if (!server.upgrade(request)) return new Response(null, { status: 400 });
  },
  websocket: {
    perMessageDeflate: compresses,
    message(socket, text) {
      const { method, payload } = JSON.parse(text as string) as Command;
      if (method === "SUBSCRIBE") {
        socket.subscribe(payload.id ? `${payload.type}/${payload.id}` : payload.type);
      } else if (method !== "AUTH") {
        socket.send(UNKNOWN_METHOD);
      }
    },
  },
});
