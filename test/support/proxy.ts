import { once } from 'node:events';
import net from 'node:net';
import { MongoClient } from 'mongodb';
import { type ConnectOptions, Database } from 'tacit-odm';
import { serverUri } from './server.js';

/** A `Database` that reaches the test server through a relay on loopback, which can lose a reply as no fail point can. */
export async function startProxy(name: string, models: ConnectOptions['models']) {
  const probe = await MongoClient.connect(serverUri());
  const [host, port] = (await probe.db().command({ hello: 1 })).primary.split(':');
  const { credentials } = probe.options;
  await probe.close();

  let onLoss: (() => Promise<void>) | undefined;
  const relay = net.createServer((client) => {
    const server = net.connect(Number(port), host);
    let lose: typeof onLoss;
    client.on('data', (request) => {
      if (onLoss && request.includes('commitTransaction')) [lose, onLoss] = [onLoss, undefined];
      server.write(request);
    });
    server.on('data', (reply) => void (lose ? lose().then(() => client.destroy()) : client.write(reply)));
    client.on('error', () => {}).on('close', () => server.destroy());
    server.on('error', () => {}).on('close', () => client.destroy());
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  const uri = `mongodb://127.0.0.1:${(relay.address() as net.AddressInfo).port}/?directConnection=true`;
  const auth = credentials && { auth: credentials, authSource: credentials.source };
  const db = await Database.connect(uri, { database: name, appName: name, models, ...auth });
  return {
    db,
    /** Lets the next commit through, runs `meanwhile`, and then cuts the connection instead of answering. */
    loseNextCommitReply: (meanwhile: () => Promise<void>) => void (onLoss = meanwhile),
    async [Symbol.asyncDispose]() {
      await db.close();
      relay.close();
    },
  };
}
