import { once } from 'node:events';
import { Agent, type IncomingMessage, request, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { DB } from 'tacit-odm';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { Account } from '../../examples/bank/account.js';
import { createApp as createExpress } from '../../examples/express/app.js';
import { createApp as createFastify } from '../../examples/fastify/app.js';
import { createApp as createNest } from '../../examples/nestjs/app.js';
import { useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { listen, nextEvent } from '../tracing/support.js';

const HOST = '127.0.0.1';
const harness = useDatabase({ models: [Account] });
const tenants = new Map(['acme', 'globex'].map((tenant) => [tenant, `${harness.name}_${tenant}`]));
const accountsOf = (tenant: string) => harness.client.db(tenants.get(tenant)).collection('accounts');
const stored = async (tenant: string) =>
  (await accountsOf(tenant).find().sort({ number: 1 }).toArray()).map(({ balance }) => balance);

const frameworks: Record<string, () => Promise<{ server: Server; close(): Promise<unknown> }>> = {
  async Express() {
    const server = createExpress(DB, tenants).listen(0, HOST);
    await once(server, 'listening');
    return { server, close: () => once(server.close(), 'close') };
  },
  async Fastify() {
    const app = createFastify(DB, tenants);
    await app.listen({ port: 0, host: HOST });
    return { server: app.server, close: () => app.close() };
  },
  async NestJS() {
    const app = await createNest({ uri: serverUri(), database: harness.name, appName: harness.name }, tenants);
    app.useLogger(false);
    await app.listen(0, HOST);
    return { server: app.getHttpServer(), close: () => app.close() };
  },
};

describe.each(Object.entries(frameworks))('the %s example', (_name, start) => {
  const agent = new Agent({ keepAlive: true, maxSockets: 3 });
  let app: Awaited<ReturnType<typeof start>>;

  beforeAll(async () => void (app = await start()));
  afterAll(async () => {
    agent.destroy();
    await app.close();
  });
  beforeEach(async () => {
    for (const tenant of tenants.keys()) {
      await accountsOf(tenant).deleteMany({});
      await accountsOf(tenant).insertMany([1, 2].map((number) => ({ number, balance: 100 })));
    }
  });

  function open(tenant: string | undefined, method: string, path: string) {
    const { port } = app.server.address() as AddressInfo;
    const headers = { 'content-type': 'application/json', ...(tenant !== undefined && { 'x-tenant': tenant }) };
    const outgoing = request({ host: HOST, port, agent, method, path, headers });
    let socket: unknown;
    outgoing.once('socket', (assigned) => (socket = assigned));
    const answer = once(outgoing, 'response').then(async ([response]) => ({
      status: (response as IncomingMessage).statusCode,
      body: await text(response),
      socket,
    }));
    return { outgoing, answer };
  }

  function send(tenant: string | undefined, body?: object) {
    const { outgoing, answer } = body ? open(tenant, 'POST', '/transfers') : open(tenant, 'GET', '/balances');
    outgoing.end(body && JSON.stringify(body));
    return answer;
  }

  test("keeps two tenants' concurrent requests apart on shared keep-alive sockets", async () => {
    const answers = await Promise.all(
      Array.from({ length: 16 }, (_, index) =>
        index % 2 ? send('acme', { from: 1, to: 2, amount: 1 }) : send('globex', { from: 2, to: 1, amount: 10 }),
      ),
    );
    expect(answers.map(({ status }) => status)).toEqual(Array(16).fill(201));
    expect(new Set(answers.map(({ socket }) => socket)).size).toBe(3);
    expect([await stored('acme'), await stored('globex')]).toEqual([
      [92, 108],
      [180, 20],
    ]);
    expect((await send('acme')).body).toBe('[92,108]');
  });

  test('keeps the tenant while a body arrives in chunks, between the requests of another', async () => {
    const { outgoing, answer } = open('acme', 'POST', '/transfers');
    const arrived = once(app.server, 'request');
    outgoing.flushHeaders();
    await arrived;
    for (const chunk of ['{"from":1,', '"to":2,', '"amount":5}']) {
      outgoing.write(chunk);
      await send('globex', { from: 2, to: 1, amount: 1 });
    }
    outgoing.end();
    expect((await answer).status).toBe(201);
    expect([await stored('acme'), await stored('globex')]).toEqual([
      [95, 105],
      [103, 97],
    ]);
  });

  test('refuses a tenant that is not on the list, also on a socket that has served one', async () => {
    const served = await send('acme');
    const commands: unknown[] = [];
    listen('tacit:command:start', (event) => commands.push(event));
    for (const tenant of [undefined, 'admin', 'constructor', tenants.get('acme')]) {
      const { status, socket } = await send(tenant);
      expect([status, socket === served.socket]).toEqual([403, true]);
    }
    expect(commands).toEqual([]);
  });

  test('rolls the debit back when the request is at fault', async () => {
    expect((await send('acme', { from: 1, to: 3, amount: 5 })).status).toBe(404);
    expect((await send('acme', { from: 1, to: { $gt: 0 }, amount: 5 })).status).toBe(400);
    expect((await send('acme', { from: 1, to: 2, amount: -5 })).status).toBe(400);
    expect(await stored('acme')).toEqual([100, 100]);
  });

  test('answers a failed commit with an error status', async () => {
    await harness.fail('commitTransaction', 8);
    const ended = nextEvent('tacit:transaction:end');
    expect((await send('acme', { from: 1, to: 2, amount: 5 })).status).toBe(500);
    expect(await ended).toMatchObject({ outcome: 'aborted', error: { code: 8 } });
    expect(await stored('acme')).toEqual([100, 100]);
  });

  test('aborts the transaction of a client that hangs up', async () => {
    // While a rival holds the receiver, the transfer debits, conflicts and retries, and only the signal can end it.
    await using rival = harness.client.startSession();
    rival.startTransaction();
    await accountsOf('acme').updateOne({ number: 2 }, { $inc: { balance: 1 } }, { session: rival });
    const [retried, ended] = [nextEvent('tacit:retry'), nextEvent('tacit:transaction:end')];
    const { outgoing, answer } = open('acme', 'POST', '/transfers');
    outgoing.end(JSON.stringify({ from: 1, to: 2, amount: 5 }));
    await retried;
    outgoing.destroy();
    await expect(answer).rejects.toThrow('socket hang up');
    expect(await ended).toMatchObject({ outcome: 'aborted', error: { name: 'AbortError' } });

    await rival.abortTransaction();
    expect((await send('acme', { from: 1, to: 2, amount: 1 })).status).toBe(201);
    expect(await stored('acme')).toEqual([99, 101]);
  });
});
