import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Db, Document } from 'mongodb';
import { type Kind, makeDocument, range } from './documents.js';
import type { Library } from './libraries/library.js';
import type { Load, Replies } from './load.js';
import { fill } from './plain-tasks.js';
import { Child } from './protocol.js';
import { sized } from './scale.js';
import type { Task } from './task.js';

/** MikroORM's JSON has another shape, and Papr's is the driver's. */
const CONTESTANTS = { without: ['mikro-orm', 'papr', 'driver-als'], hasLean: true } as const;

async function assertIsJsonOf(db: Db, kind: Kind, text: string, limit: number): Promise<void> {
  const stored = await db.collection(kind).find({}, { limit }).toArray();
  assert.deepEqual(JSON.parse(text), JSON.parse(JSON.stringify(stored)));
}

function stringifying(name: string, kind: Kind, count: number): Task {
  let text = '';
  let isChecked = false;
  return {
    ...{ name, count, target: 1, seconds: 4, ...CONTESTANTS },
    seed: (db) => fill(db, kind, count),
    prepare: ({ library }) => Promise.resolve(async () => void (text = JSON.stringify(await library.findAll(kind)))),
    async check({ db }) {
      // The whole comparison takes longer than the work, so each process makes it once.
      if (!isChecked) await assertIsJsonOf(db, kind, text, count);
      isChecked = true;
      assert.equal(text.split('"_id"').length - 1, count);
    },
  };
}

function importing(name: string, count: number): Task {
  let text: string | undefined;
  return {
    ...{ name, count, target: 1.5, seconds: 5, without: CONTESTANTS.without },
    seed: (db) => fill(db, 'order', 0),
    async prepare({ library, db }) {
      await db.collection('order').deleteMany({});
      const bodies = JSON.parse((text ??= JSON.stringify(range(count).map(() => makeDocument('order'))))) as Document[];
      return async () => void (await library.importOrders?.(bodies));
    },
    async check({ db }) {
      const complete = { placed: { $type: 'date' }, lines: { $size: 40 } };
      assert.equal(await db.collection('order').countDocuments(complete), count);
    },
  };
}

const PAGE_SIZE = 50;
const CONNECTIONS = 32;

async function serve(library: Library): Promise<{ port: number; clients: Child<Load> }> {
  const server = createServer((_, response) => {
    void library.findAll('small', PAGE_SIZE).then((page) => {
      response.setHeader('content-type', 'application/json').end(JSON.stringify(page));
    });
  });
  // Connections stay open while the other libraries have their turns.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: (server.address() as AddressInfo).port, clients: new Child(new URL('load.ts', import.meta.url), []) };
}

function listing(name: string, count: number): Task {
  let serving: ReturnType<typeof serve> | undefined;
  let replies: Replies | undefined;
  return {
    ...{ name, count, seconds: 5, isHeadline: true, ...CONTESTANTS },
    seed: (db) => fill(db, 'small', PAGE_SIZE),
    async prepare({ library }) {
      const isFirst = serving === undefined;
      const { port, clients } = await (serving ??= serve(library));
      const load = { port, requests: count, connections: CONNECTIONS };
      if (isFirst) await clients.ask(load);
      return async () => void (replies = await clients.ask<Replies>(load));
    },
    async check({ db }) {
      assert.equal(replies?.count, count);
      for (const body of replies.bodies) await assertIsJsonOf(db, 'small', body, PAGE_SIZE);
    },
  };
}

/** From the request's body to the response's. */
export const JSON_TASKS: readonly Task[] = [
  stringifying('JSON of 5,000 small', 'small', sized(5_000, 50)),
  stringifying('JSON of 500 orders of 40 lines', 'order', sized(500, 5)),
  importing('Insert 200 orders from JSON', sized(200, 5)),
  listing('HTTP list of 50, 32 connections', sized(200, 32)),
];
