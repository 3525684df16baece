import { ObjectId } from 'mongodb';
import { ALL_TENANTS, DB, Entity, Field, Model, TenantId } from 'tacit-odm';
import { describe, expect, it, vi } from 'vitest';
import { failure, signal, useDatabase } from '../support/harness.js';
import { outbox, until, useWorkers } from './support.js';

@Entity('notes')
class Note extends Model {
  @TenantId(String) tenant!: string;
  @Field(String) text = '';
}

const db = useDatabase({ models: [Note] });
const consume = useWorkers();
const NEVER = { pollIntervalMS: 2 ** 31 - 1 };
const [east, west] = [`${db.name}_east`, `${db.name}_west`];
const publishIn = (database: string, topic: string) => DB.within({ database }, () => outbox.publish(topic, database));

describe('the workers of a connection', () => {
  const watches = () =>
    db.commands.filter(({ command }) => command.pipeline?.[0].$changeStream).map(({ command }) => command.aggregate);

  it('share one change stream, over topics and then over databases', async () => {
    const topics = ['a', 'b', 'c'];
    const workers = await Promise.all(topics.map((topic) => consume(topic, undefined, NEVER)));
    for (const topic of topics) await outbox.publish(topic);
    await Promise.all(workers.map(({ got }) => got(1)));
    const { got } = await consume('a', undefined, { ...NEVER, databases: [east, west] });
    for (const round of [1, 2]) {
      await Promise.all([publishIn(east, 'a'), publishIn(west, 'a'), outbox.publish('b')]);
      await Promise.all([got(2 * round), workers[1]!.got(1 + round)]);
    }
    expect(watches()).toEqual(['tacit_outbox', 1]);
  });

  it('watch each database by itself if they may not watch all', async () => {
    const warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    await consume('a');
    await until(() => expect(watches()).toHaveLength(1));
    await db.failPoint('alwaysOn', { failCommands: ['aggregate'], errorCode: 13, namespace: 'admin.$cmd.aggregate' });
    const { got } = await consume('a', undefined, { ...NEVER, databases: [east] });
    await until(() => expect(warnings).toHaveBeenCalledOnce());
    await db.failPoint('off');
    for (const round of [1, 2]) await publishIn(east, 'a').then(() => got(round));
    warnings.mockRestore();
  });
});

describe('a worker for several databases', () => {
  it('runs each handler in its own, gives them turns, and shares its concurrency', async () => {
    for (const database of [east, east, west, west]) await publishIn(database, 'many');
    const places: string[] = [];
    let running = 0;
    const handler = async () => {
      places.push(`${DB.name} ${++running}`);
      await DB.collection('visits').insertOne({});
      running--;
    };
    const { worker, got } = await consume('many', handler, { databases: [east, west], transactional: true });
    const payloads = (await got(4)).map(({ payload }) => payload);
    await worker.stop();
    expect(places).toEqual(payloads.map((database) => `${database} 1`));
    expect(await db.client.db(west).collection('visits').countDocuments()).toBe(2);
  });

  it.each<any>([undefined, [], 'a', ['a b']])('refuses the list %o', async (databases) => {
    expect((await failure(outbox.consume('t', () => {}, { databases }))).code).toBe('INVALID_ARGUMENT');
  });
});

describe("a message's tenant", () => {
  it("is its handler's, and never the worker's", async () => {
    await DB.within({ tenant: 'a' }, () => Note.insertMany([{}]));
    await DB.within({ tenant: 'b' }, () => Note.insertMany([{}, {}]));
    await DB.within({ tenant: 'a' }, () => outbox.publish('t'));
    await DB.within({ tenant: ALL_TENANTS }, () => outbox.publish('t'));
    await outbox.publish('t');
    const counts: unknown[] = [];
    const done = signal();
    const handler = async () => counts.push(await Note.count().catch(({ code }) => code)) === 3 && done.fire();
    await DB.within({ tenant: 'b' }, () => consume('t', handler));
    await done.fired;
    expect(counts).toEqual([1, 3, 'NO_TENANT']);
  });

  it('gives it a format of its own, which a worker that knows only format 1 does not claim', async () => {
    await DB.within({ tenant: 'a' }, () => outbox.publish('t'));
    await DB.within({ tenant: ALL_TENANTS }, () => outbox.publish('t', 1, { delayMS: 1 }));
    await outbox.publish('t');
    expect((await DB.collection('tacit_outbox').find().sort({ _id: 1 }).toArray()).map(({ v }) => v)).toEqual([
      1.1, 1.1, 1,
    ]);
  });

  it('confines what that tenant sees of the outbox', async () => {
    const tenant = new ObjectId();
    const id = await DB.within({ tenant }, () => outbox.publish('t'));
    await consume('t', () => Promise.reject(new Error()), { maxAttempts: 1 });
    await until(async () => expect(await outbox.parked()).toMatchObject([{ id, tenant }]));
    const look = () => Promise.all([outbox.parked(), outbox.stats()]);
    expect(await DB.within({ tenant: 'b' }, look)).toEqual([[], []]);
    expect(
      await DB.within({ tenant: 'b' }, () => Promise.all([outbox.redrive(id), outbox.discard({ topic: 't' })])),
    ).toEqual([0, 0]);
    expect(await DB.within({ tenant: String(tenant) }, look)).toMatchObject([[{ id }], [{ parked: 1 }]]);
  });
});
