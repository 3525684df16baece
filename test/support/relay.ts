import { once } from 'node:events';
import net from 'node:net';
import { BSON, type Document, MongoClient, ObjectId } from 'mongodb';
import { serverUri } from './server.js';

/**
 * Decides what becomes of one command. `forward` sends the command to the server, also after the client has gone, and
 * gives the reply. The client gets the document that is returned; `'cut'` closes its connection instead.
 */
export type Interceptor = (command: Document, forward: () => Promise<Document>) => Promise<Document | 'cut'>;

const OP_MSG = 2013;
const OP_REPLY = 1;

/** Where a message's first document starts. The only other kind of message is the OP_QUERY of a first handshake. */
function bodyOffset(message: Buffer) {
  const opCode = message.readInt32LE(12);
  if (opCode === OP_MSG) return 21;
  return opCode === OP_REPLY ? 36 : message.indexOf(0, 20) + 9;
}

function decode(message: Buffer) {
  const options = { index: bodyOffset(message), allowObjectSmallerThanBufferSize: true, promoteLongs: false };
  return BSON.deserialize(message, options);
}

function withHeader(head: Buffer, body: Document) {
  const message = Buffer.concat([head, BSON.serialize(body)]);
  message.writeInt32LE(message.length);
  return message;
}

function replyTo(request: Buffer, body: Document) {
  const head = Buffer.alloc(21);
  head.writeInt32LE(request.readInt32LE(4), 8);
  head.writeInt32LE(OP_MSG, 12);
  return withHeader(head, body);
}

function onMessages(socket: net.Socket, listener: (message: Buffer) => void) {
  let buffered = Buffer.alloc(0);
  socket.setNoDelay().on('error', () => {});
  socket.on('data', (chunk) => {
    buffered = Buffer.concat([buffered, chunk]);
    for (let size; buffered.length >= 4 && buffered.length >= (size = buffered.readInt32LE());) {
      listener(buffered.subarray(0, size));
      buffered = buffered.subarray(size);
    }
  });
}

let primary: Promise<{ host: string; port: number; login: string }> | undefined;

async function findPrimary() {
  const probe = await MongoClient.connect(serverUri());
  const [host, port] = (await probe.db().command({ hello: 1 })).primary.split(':');
  const { credentials } = probe.options;
  await probe.close();
  const login = credentials ? `${[credentials.username, credentials.password].map(encodeURIComponent).join(':')}@` : '';
  return { host, port: Number(port), login };
}

/** A relay on loopback to the test server, which can lose, delay or replace commands and replies as no fail point can. */
export async function startRelay(intercept: Interceptor, { loadBalanced = false } = {}) {
  const { host, port, login } = await (primary ??= findPrimary());
  const serviceId = new ObjectId();
  const sockets = new Set<net.Socket>();
  const underWay = new Set<Promise<unknown>>();

  const relay = net.createServer((client) => {
    const server = net.connect(port, host);
    let awaited: ((reply: Buffer) => void) | undefined;
    let exchange: Promise<unknown> = Promise.resolve();
    const lost = new Promise<never>((_, reject) => server.on('close', reject));
    lost.catch(() => client.destroy());
    sockets.add(client).add(server);
    client.on('close', () => void exchange.then(() => server.destroy()));

    async function handle(request: Buffer, command: Document) {
      let original: { bytes: Buffer; reply: Document } | undefined;
      const answer = await intercept(command, async () => {
        server.write(request);
        const bytes = await Promise.race([lost, new Promise<Buffer>((resolve) => (awaited = resolve))]);
        return (original = { bytes, reply: decode(bytes) }).reply;
      });
      if (answer === 'cut') client.destroy();
      else client.write(answer === original?.reply ? original.bytes : replyTo(request, answer));
    }

    onMessages(client, (request) => {
      const command = decode(request);
      if (command.hello ?? command.ismaster ?? command.isMaster) return void server.write(request);
      const handling = (exchange = handle(request, command).catch(() => client.destroy()));
      underWay.add(handling);
      void handling.then(() => underWay.delete(handling));
    });
    onMessages(server, (reply) => {
      const deliver = awaited;
      awaited = undefined;
      if (deliver) return deliver(reply);
      // Only a handshake's reply comes this way. A driver in load-balanced mode demands a serviceId in it.
      const head = reply.subarray(0, bodyOffset(reply));
      client.write(loadBalanced ? withHeader(head, { ...decode(reply), serviceId }) : reply);
    });
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  const mode = loadBalanced ? 'loadBalanced' : 'directConnection';

  return {
    uri: `mongodb://${login}127.0.0.1:${(relay.address() as net.AddressInfo).port}/?${mode}=true`,
    /** Resolves once no command is in the interceptor's hands. */
    async drained() {
      while (underWay.size > 0) await Promise.all(underWay);
    },
    [Symbol.dispose]() {
      relay.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
