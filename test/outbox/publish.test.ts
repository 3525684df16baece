import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { Binary, Decimal128, Long, ObjectId, UUID } from 'mongodb';
import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { OUTBOX, outbox, useWorkers } from './support.js';

const db = useDatabase();
const consume = useWorkers();
let tenants = 0;
const inNewTenant = <Result>(fn: () => Promise<Result>) => DB.within({ database: `${db.name}_${++tenants}` }, fn);

describe('publish', () => {
  it('stores a message if and only if its transaction commits', async () => {
    const { got } = await consume('t');
    await failure(DB.transaction(() => outbox.publish('t', 'rolled back').then(() => Promise.reject(new Error('no')))));
    await db.fail('commitTransaction', { errorCode: 112, errorLabels: ['TransientTransactionError'] });
    const id = await DB.transaction((tx) => outbox.publish('t', `attempt ${tx.attempt}`));
    expect(await got(1)).toEqual([{ id, topic: 't', payload: 'attempt 2', attempt: 1 }]);
    expect(await db.stored(OUTBOX)).toHaveLength(1);
  });

  it.each(['local', 'majority', 'snapshot'] as const)(
    'works for the first time in a manual transaction that has sent commands, at read concern %s',
    (readConcern) =>
      inNewTenant(async () => {
        await DB.collection('orders').insertOne({});
        await DB.beginTransaction({ readConcern });
        await DB.collection('orders').insertOne({});
        await outbox.publish('t', 1);
        await DB.commit();
        expect(await (await consume('t')).got(1)).toMatchObject([{ payload: 1 }]);
      }),
  );

  it('costs a first-ever callback no rerun, and lets racing first publishers all commit', async () => {
    const work = async (tx: { attempt: number }) => {
      await Promise.all([outbox.publish('t', 1), DB.collection('orders').findOne({})]);
      return tx.attempt;
    };
    expect(await inNewTenant(() => DB.transaction(work))).toBe(1);
    await inNewTenant(async () => {
      await Promise.all([1, 2, 3, 4].map(() => DB.transaction(work)));
      expect(await DB.collection(OUTBOX).countDocuments({})).toBe(4);
    });
  });

  it('lets a first worker start inside the transaction that first publishes', () =>
    inNewTenant(async () => {
      await DB.beginTransaction();
      await outbox.publish('t', 1);
      const { got } = await consume('t');
      await DB.commit();
      expect(await got(1)).toMatchObject([{ payload: 1 }]);
    }));

  it('sends parallel publishes of a transaction together, in order', async () => {
    const numbers = Array.from({ length: 50 }, (_, index) => index);
    await DB.transaction(() => Promise.all(numbers.map((number) => outbox.publish('t', number))));
    expect(db.sent().filter((name) => name === 'insert').length).toBeLessThanOrEqual(2);
    expect((await db.stored(OUTBOX)).map(({ payload }) => payload)).toEqual(numbers);
  });

  it('stores the documented format', async () => {
    const id = await outbox.publish('t', { 'a.b': 1, $c: '100%' });
    expect(await db.stored(OUTBOX)).toEqual([
      { _id: new ObjectId(id), v: 1, topic: 't', state: 'ready', attempts: 0, payload: { 'a%2Eb': 1, '%24c': '100%' } },
    ]);
  });
});

it('opens the documents that the first release stored', async () => {
  // Users' databases hold documents like these. Never change them.
  const id = (n: number) => new ObjectId(`6955b900000000000000000${n}`);
  const [past, future] = [new Date('2026-01-01T00:00:00Z'), new Date('2200-01-01T00:00:00Z')];
  const payload = { 'a%2Eb': Long.fromString('9007199254740993'), '%24c%25%00': [past], '%5Fbsontype': Long.ONE };
  await db.raw.collection(OUTBOX).insertMany([
    { _id: id(1), v: 1, topic: 't', state: 'ready', attempts: 0, payload },
    { _id: id(2), v: 1, topic: 't', state: 'leased', attempts: 1, lease: id(0), dueAt: past },
    { _id: id(3), v: 1, topic: 't', state: 'delayed', attempts: 2, dueAt: past, error: 'down' },
    { _id: id(4), v: 1, topic: 't', state: 'suspect', attempts: 9, error: 'died' },
    { _id: id(5), v: 1, topic: 't', state: 'parked', attempts: 10, payload: 5, error: 'bad', parkedAt: past },
    { _id: id(6), v: 1, topic: 't', state: 'delivered', attempts: 1, deliveredAt: past, expiresAt: future },
    { _id: id(7), v: 1, topic: 't', state: 'leased', attempts: 1, lease: id(9), dueAt: past },
    { _id: id(8), v: 1, topic: 't', state: 'renewal', leases: [id(9)], expiresAt: future },
  ]);
  const { worker, got } = await consume('t');
  const seen = await got(4);
  await worker.stop();
  expect(seen.toSorted((a, b) => a.id.localeCompare(b.id))).toEqual([
    { id: `${id(1)}`, topic: 't', attempt: 1, payload: { 'a.b': 2n ** 53n + 1n, '$c%\0': [past], _bsontype: 1n } },
    { id: `${id(2)}`, topic: 't', attempt: 2 },
    { id: `${id(3)}`, topic: 't', attempt: 3 },
    { id: `${id(4)}`, topic: 't', attempt: 10 },
  ]);
  expect(await outbox.parked()).toEqual([
    { id: `${id(5)}`, topic: 't', payload: 5, attempts: 10, error: 'bad', parkedAt: past },
  ]);
});

describe('a payload', () => {
  it('comes back whole', async () => {
    const payloads = [
      undefined,
      null,
      '$state',
      { at: new Date(5), id: new ObjectId(), uuid: new UUID(), price: new Decimal128('1.10'), bytes: Buffer.from('x') },
      [1n, -(2n ** 63n), 2 ** 53, -0, NaN, Infinity, 0.1, new Binary(Buffer.from('y'), 128)],
      { 'a.b': { $set: 1 }, $ref: 'a.b', $id: 1, '': 1, '%24': 2, 'a\0': 3, _bsontype: 'Long', constructor: [1] },
      JSON.parse('{"__proto__":{"x":1},"toBSON":1}'),
      ...fc.sample(fc.json({ stringUnit: 'binary' }), { seed: 9, numRuns: 60 }).map((text) => JSON.parse(text)),
    ];
    await DB.transaction(() => Promise.all(payloads.map((payload) => outbox.publish('$t', payload))));
    const { got } = await consume('$t', undefined, { concurrency: 100 });
    const seen = await got(payloads.length);
    expect(payloads.filter((payload, index) => !isDeepStrictEqual(seen[index]!.payload, payload))).toEqual([]);
  });

  const loop: any = {};
  loop.self = loop;
  it.each([
    ['payload.a is an instance of Map', { a: new Map() }],
    ['instance of Order', new (class Order {})()],
    ['instance of RegExp', /a/y],
    ['instance of Long', Long.ONE],
    ['payload.0 is undefined', [undefined]],
    ['is a function', { f() {} }],
    ['beyond 64 bits', 2n ** 63n],
    ['invalid date', new Date(NaN)],
    ['surrogate', '\ud800'],
    ['refers to itself', loop],
    ['larger than 15 MiB', { text: 'é'.repeat(8 * 2 ** 20) }],
  ])('is refused, and dooms nothing, if it would not: %s', async (phrase, payload) => {
    const error = await DB.transaction(() => failure(outbox.publish('t', payload)));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(phrase) });
    expect(await db.stored(OUTBOX)).toEqual([]);
  });
});

it.each<[string, () => Promise<unknown>]>([
  ['an empty topic', () => outbox.publish('', 1)],
  ['an operator for a topic', () => outbox.consume({ $ne: '' } as any, () => {})],
  ['no handler', () => outbox.consume('t', undefined as any)],
  ['a misspelt option', () => outbox.consume('t', () => {}, { concurency: 2 } as any)],
  ['no concurrency', () => outbox.consume('t', () => {}, { concurrency: 0 })],
  ['a redrive of nothing in particular', () => outbox.redrive({ topic: undefined } as any)],
  ['a discard of no id', () => outbox.discard(undefined as any)],
])('refuses %s', async (_, work) => {
  expect(await failure(work)).toMatchObject({ code: 'INVALID_ARGUMENT' });
});
