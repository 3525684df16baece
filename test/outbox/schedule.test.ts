import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { OUTBOX, outbox, until, useWorkers } from './support.js';

const db = useDatabase();
const consume = useWorkers();
const NEVER = 2 ** 31 - 1;
const HOUR = 3_600_000;

describe('a delayed message', () => {
  it("is delivered when it is due by the server's clock, with no poll, and holds up no other", async () => {
    const { got } = await consume('t', undefined, { pollIntervalMS: NEVER });
    await outbox.publish('t', 'first');
    await got(1);
    const payload = { $price: '$5', 'a.b': [1n, new Date(0)] };
    await DB.transaction(() =>
      Promise.all([
        outbox.publish('t', 'never', { delayMS: HOUR }),
        outbox.publish('t', payload, { delayMS: 200 }),
        outbox.publish('t', 'at', { at: new Date(Date.now() + 200) }),
        outbox.publish('t', 'overdue', { at: new Date(0) }),
      ]),
    );
    const delivered = (await got(4)).map((message) => message.payload);
    expect(delivered).toEqual(expect.arrayContaining([payload, 'at', 'overdue']));
    await until(async () => expect(await db.stored(OUTBOX, { state: 'delivered' })).toHaveLength(4));
    expect(await db.stored(OUTBOX, { state: 'delivered', $expr: { $lt: ['$deliveredAt', '$notBefore'] } })).toEqual([]);
    expect(await db.stored(OUTBOX, { payload: 'never' })).toMatchObject([{ v: 1, state: 'delayed', attempts: 0 }]);
  });

  it('rolls back with its transaction', async () => {
    await failure(DB.transaction(() => outbox.publish('t', 1, { delayMS: 1 }).then(() => Promise.reject(new Error()))));
    expect(await db.stored(OUTBOX)).toEqual([]);
  });

  it.each<any>([
    { delayMS: -1 },
    { delayMS: NaN },
    { delayMS: '5' },
    { at: 5 },
    { at: new Date(NaN) },
    { delayMS: 1, at: new Date() },
    { delay: 1 },
    new Date(),
    5,
  ])('is refused with %o', async (options) => {
    expect((await failure(outbox.publish('t', 1, options))).code).toBe('INVALID_ARGUMENT');
  });
});

describe('stats', () => {
  it("give each topic's backlog, its age, and what is parked or not yet due", async () => {
    expect(await outbox.stats()).toEqual([]);
    const past = new Date(Date.now() - HOUR);
    await Promise.all([outbox.publish('a'), outbox.publish('a', 1, { delayMS: HOUR }), outbox.publish('b')]);
    await db.raw.collection(OUTBOX).insertMany([
      { v: 1, topic: 'a', state: 'parked' },
      { v: 1, topic: 'b', state: 'delayed', attempts: 1, notBefore: past, dueAt: new Date(Date.now() + HOUR) },
      { v: 1, topic: 'c', state: 'delivered' },
      { v: 1, topic: 'd', state: 'renewal' },
      { _id: 'by hand' as any, v: 1, topic: 'e', state: 'ready' },
      { v: 1, topic: 'e', state: 'ready', notBefore: 'soon' },
    ]);
    const stats = await outbox.stats();
    expect(stats.map((topic) => ({ ...topic, oldestAgeMS: Math.round(topic.oldestAgeMS / HOUR) }))).toEqual([
      { topic: 'a', backlog: 1, oldestAgeMS: 0, parked: 1, scheduled: 1 },
      { topic: 'b', backlog: 2, oldestAgeMS: 1, parked: 0, scheduled: 0 },
      { topic: 'c', backlog: 0, oldestAgeMS: 0, parked: 0, scheduled: 0 },
      { topic: 'e', backlog: 2, oldestAgeMS: 0, parked: 0, scheduled: 0 },
    ]);
  });
});
