import { getEventListeners } from 'node:events';
import { inspect } from 'node:util';
import { Long, ObjectId, Timestamp } from 'mongodb';
import { Database, DB, DeletedAt, Embedded, Entity, Field, Id, Model, Variant } from 'tacit-odm';
import { describe, expect, expectTypeOf, it } from 'vitest';
import { holdClock } from '../support/clock.js';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Card {
  @Field(String, { name: 'l' }) label!: string;
  @Field(String, { hidden: true }) pin!: string;
}

@Entity('accounts')
class Account extends Model {
  @Field(Number, { name: 'bal' }) balance = 0;
  @Field(String, { hidden: true, optional: true }) secret?: string;
  @Field([() => Card], { optional: true }) cards?: Card[];
}

@Entity('pets')
class Pet extends Model {
  @Field(Number) age = 0;
  @DeletedAt() deletedAt?: Date | null;
}
@Variant('cat')
class Cat extends Pet {}
@Variant('dog')
class Dog extends Pet {}

@Entity('meters')
class Meter {
  @Id(BigInt) _id!: bigint;
  @Field(BigInt) total!: bigint;
  @Field(Number) count!: number;
}

const db = useDatabase({ models: [Account, Pet, Meter] });

async function take<Item>(stream: AsyncIterator<Item>, count: number) {
  const items: any[] = [];
  while (items.length < count) items.push((await stream.next()).value);
  return items;
}

async function begun<Stream extends { ready: Promise<void> }>(stream: Stream) {
  await stream.ready;
  return stream;
}

const kinds = (events: any[]) => events.map(({ operationType }) => operationType);
const balances = (events: any[]) => events.map(({ fullDocument }) => fullDocument.balance);

describe('events', () => {
  it('are typed, and carry instances that can be saved', async () => {
    await using stream = await begun(Account.watch());
    const { _id } = await Account.create({ balance: 1 });
    for await (const event of stream) {
      expect(event).toMatchObject({
        documentKey: { _id },
        resumeToken: expect.any(String),
        clusterTime: expect.any(Timestamp),
      });
      if (event.operationType === 'insert') {
        expectTypeOf(event.fullDocument).toEqualTypeOf<Account>();
        event.fullDocument.balance++;
        await event.fullDocument.save();
      } else if (event.operationType === 'update') {
        expect(event.updateDescription).toEqual({
          updatedFields: { balance: 2 },
          removedFields: [],
          truncatedArrays: [],
        });
        await Account.replaceOne({ _id }, { balance: 3 });
      } else if (event.operationType === 'replace') {
        expect(event.fullDocument).toBeInstanceOf(Account);
        await Account.deleteOne({ _id });
      } else {
        expect(event.operationType).toBe('delete');
        break;
      }
    }
    expect.assertions(7);
  });

  it('begin at ready, with no read needed, and pass through $match', async () => {
    await Account.create({ balance: 9 });
    await using stream = await begun(Account.watch([{ $match: { 'fullDocument.bal': { $gt: 1 } } }]));
    await Account.insertMany([{ balance: 1 }, { balance: 2 }, { balance: 3 }]);
    expect(
      balances(await Promise.all([stream.next(), stream.next()]).then((all) => all.map(({ value }) => value))),
    ).toEqual([2, 3]);
  });

  it('leave out what was rolled back, and the writes of lockForUpdate', async () => {
    const account = await Account.create({ balance: 1 });
    await using stream = await begun(Account.watch());
    await failure(DB.transaction(() => Account.create({}).then(() => Promise.reject(new Error('no')))));
    await DB.transaction(async () => {
      await Account.query().lockForUpdate().all();
      await Account.updateOne({ _id: account._id }, { $set: { balance: 2 } });
    });
    await account.delete();
    expect(await take(stream, 2)).toMatchObject([
      { updateDescription: { updatedFields: { balance: 2 } } },
      { operationType: 'delete' },
    ]);
  });

  it('give each stored int64 the type of its field', async () => {
    await using stream = await begun(DB.repository(Meter).watch());
    const [_id, meters] = [2n ** 60n + 1n, db.raw.collection<any>('meters')];
    await meters.insertOne({ _id, total: 1n, count: Long.ONE });
    await meters.updateOne({ _id }, { $inc: { total: _id, count: 1 } });
    const [inserted, updated] = await take(stream, 2);
    expect({ ...inserted.fullDocument }).toEqual({ _id, total: 1n, count: 1 });
    expect(updated.documentKey).toEqual({ _id });
    expect(updated.updateDescription.updatedFields).toEqual({ total: _id + 1n, count: 2 });
  });

  it('keep hidden values out of JSON', async () => {
    const { _id } = await Account.create({ cards: [{ label: 'a', pin: 'PIN0' }] });
    await using stream = await begun(Account.watch());
    const raw = db.raw.collection('accounts');
    await raw.updateOne(
      { _id },
      { $set: { secret: 'PIN1', 'cards.0.l': 'b', 'cards.0.pin': 'PIN2', undeclared: 'PIN3' } },
    );
    await raw.updateOne({ _id }, { $set: { cards: [{ l: 'c', pin: 'PIN4' }] }, $unset: { secret: 1 } });
    const [first, second] = await take(stream, 2);
    expect(JSON.stringify([first, second]) + inspect(first.updateDescription)).not.toContain('PIN');
    expect({ ...first.updateDescription.updatedFields }).toEqual({ 'cards.0.label': 'b' });
    expect(first.updateDescription.updatedFields.secret).toBe('PIN1');
    expect(second.updateDescription.removedFields).toEqual(['secret']);
  });

  it("of a variant are its own, and the root's have each document's class", async () => {
    await using cats = await begun(Cat.watch());
    await using pets = await begun(Pet.watch());
    await Dog.create({});
    await Cat.create({});
    await Pet.updateMany({}, { $inc: { age: 1 } });
    await Dog.deleteMany({});
    await Cat.create({});
    const classes = (events: any[]) => events.map((event) => [event.operationType, event.fullDocument.constructor]);
    expect(classes(await take(cats, 3))).toEqual([
      ['insert', Cat],
      ['update', Cat],
      ['insert', Cat],
    ]);
    expect(classes(await take(pets, 2))).toEqual([
      ['insert', Dog],
      ['insert', Cat],
    ]);
  });

  it('show a soft delete as a delete, unless withDeleted', async () => {
    const cat = await Cat.create({});
    await using plain = await begun(Cat.watch());
    await using deletes = await begun(Cat.watch([{ $match: { operationType: 'delete' } }]));
    await using all = await begun(Cat.watch({ withDeleted: true }));
    await cat.delete();
    expect(await take(deletes, 1)).toMatchObject([{ operationType: 'delete', documentKey: { _id: cat._id } }]);
    expect(await take(all, 1)).toMatchObject([
      { operationType: 'update', fullDocument: { deletedAt: expect.any(Date) } },
    ]);
    await db.raw.collection('pets').updateOne({}, { $set: { age: 1 } });
    expect(await take(plain, 2)).toMatchObject([
      { operationType: 'delete' },
      { operationType: 'update', fullDocument: null },
    ]);
    await db.raw.collection('pets').updateOne({}, { $set: { deletedAt: null } });
    expect(await take(plain, 1)).toMatchObject([{ operationType: 'update', fullDocument: { age: 1 } }]);
  });

  it('come from the tenant of the call, with pre-images if asked, and end with the collection', async () => {
    const tenant = db.client.db(`${db.name}_tenant`);
    await tenant.createCollection('accounts', { changeStreamPreAndPostImages: { enabled: true } });
    const open = () => Account.watch({ fullDocumentBeforeChange: 'required' });
    await using stream = await begun(await DB.within({ database: tenant.databaseName }, open));
    await Account.create({ balance: 1 });
    await tenant.collection('accounts').insertOne({ bal: 2 });
    await tenant.collection('accounts').deleteOne({});
    const [inserted, deleted] = await take(stream, 2);
    expect([inserted.fullDocument.balance, deleted.fullDocumentBeforeChange.balance]).toEqual([2, 2]);
    await tenant.dropCollection('accounts');
    const rest = [];
    for await (const event of stream) rest.push(event);
    expect(kinds(rest)).toEqual(['drop', 'invalidate']);

    const accounts = Account.within({ database: tenant.databaseName });
    expect(await failure(accounts.watch({ resumeAfter: stream.resumeToken }).ready)).toMatchObject({
      code: 'INVALID_TOKEN',
    });
    await tenant.collection('accounts').insertOne({ bal: 3 });
    await using after = accounts.watch({ startAfter: stream.resumeToken });
    expect(balances(await take(after, 1))).toEqual([3]);
  });
});

describe('the start', () => {
  it.each<[string, () => Promise<unknown>]>([
    ['alone', () => Account.create({ balance: 2 })],
    ['in a transaction', () => DB.transaction(() => Account.create({ balance: 2 }))],
  ])('is the call, for a write that follows it at once, %s', async (_, write) => {
    await db.raw.collection('accounts').insertOne({ bal: 1 });
    // Writes wait for a stream for a second at most.
    holdClock();
    await db.fail('aggregate', { blockConnection: true, blockTimeMS: 100 });
    await using stream = Account.watch();
    await write();
    await stream.ready;
    await Account.create({ balance: 3 });
    expect(balances(await take(stream, 1))).toEqual([2]);
  });

  it('lets writes go on if the stream cannot open', async () => {
    await db.fail('aggregate', 13);
    const stream = Account.watch();
    await Account.create({});
    expect([(await failure(stream.next())).code, await Account.count()]).toEqual([13, 1]);
  });

  it.each([{}, { snapshot: true }])('is just after what the ambient session has seen: %o', async (options) => {
    await Account.create({ balance: 1 });
    await using stream = await DB.withSession(async () => {
      await Account.count();
      await db.raw.collection('accounts').insertOne({ bal: 2 });
      return Account.watch();
    }, options);
    expect(balances(await take(stream, 1))).toEqual([2]);
  });

  it('is after a stored token, also within one transaction, or at a time', async () => {
    await using stream = await begun(Account.watch());
    await DB.transaction(() => Account.insertMany([{ balance: 1 }, { balance: 2 }, { balance: 3 }]));
    const [first] = await take(stream, 1);
    expect(stream.resumeToken).toBe(first.resumeToken);
    await using resumed = Account.watch({ resumeAfter: first.resumeToken });
    await using timed = Account.watch([], { startAtOperationTime: first.clusterTime });
    expect([balances(await take(resumed, 2)), balances(await take(timed, 3))]).toEqual([
      [2, 3],
      [1, 2, 3],
    ]);
  });

  it('has a token before any read, from which nothing is missed', async () => {
    await Account.create({ balance: 1 });
    const first = await begun(Account.watch({ maxAwaitTimeMS: 10 }));
    const { resumeToken } = first;
    await first.close();
    await Account.create({ balance: 2 });
    expect(resumeToken).toEqual(expect.any(String));
    await using resumed = Account.watch({ resumeAfter: resumeToken });
    expect(balances(await take(resumed, 1))).toEqual([2]);
  });

  it('has no token that lies past an event which came with the opening', async () => {
    const { operationTime } = await db.raw.command({ insert: 'accounts', documents: [{ bal: 1 }] });
    await using stream = await begun(Account.watch({ startAtOperationTime: operationTime }));
    expect(stream.resumeToken).toBeUndefined();
    expect(balances(await take(stream, 1))).toEqual([1]);
  });

  it('is read from a token that the first release wrote', async () => {
    // Users have stored tokens like this one. Never change it.
    const resumeAfter = 'LwAAAAJfZGF0YQAfAAAAODI2NTkyMDBBMDAwMDAwMDAxMkIwMjI5Mjk2RTA0AAA.8sm_5RX6';
    await using stream = Account.watch({ resumeAfter, maxAwaitTimeMS: 10 });
    // Whether this server still has that history is beside the point.
    await Promise.allSettled([stream.ready]);
    const { command } = db.commands.find(({ commandName }) => commandName === 'aggregate')!;
    expect(command.pipeline[0].$changeStream.resumeAfter).toEqual({ _data: '82659200A0000000012B0229296E04' });
  });

  it("is kept when the driver's own try at resuming fails", async () => {
    await using stream = await begun(Account.watch({ batchSize: 1 }));
    await Account.insertMany([{ balance: 1 }, { balance: 2 }, { balance: 3 }]);
    const first = await take(stream, 1);
    await db.fail(['getMore', 'aggregate'], 43, 3);
    expect(balances([...first, ...(await take(stream, 2))])).toEqual([1, 2, 3]);
    expect(db.sent().filter((name) => name === 'aggregate')).toHaveLength(4);
  });
});

describe('errors', () => {
  it('name an event that is too large, after those before it, and leave a way past it', async () => {
    const { _id } = await Account.create({});
    await using stream = await begun(Account.watch({ maxAwaitTimeMS: 20 }));
    await Account.insertMany([{ balance: 1 }, { balance: 2 }]);
    await Account.updateOne({ _id }, { $set: { secret: 'x'.repeat(8.5 * 2 ** 20) } });
    await Account.create({ balance: 3 });
    const before = await take(stream, 2);
    const tooLarge = { code: 'EVENT_TOO_LARGE', message: expect.stringContaining(String(_id)) };
    expect([balances(before), await failure(stream.next())]).toMatchObject([[1, 2], tooLarge]);
    await using again = Account.watch({ resumeAfter: before[1].resumeToken });
    expect([await failure(again.next()), again.resumeToken]).toMatchObject([tooLarge, stream.resumeToken]);
    await using rest = Account.watch({ resumeAfter: stream.resumeToken });
    expect(balances(await take(rest, 1))).toEqual([3]);
  });

  it.each([
    [286, 'ChangeStreamHistoryLost'],
    [136, 'CappedPositionLost'],
  ])('name lost history (%i)', async (code, codeName) => {
    await using stream = await begun(Account.watch({ maxAwaitTimeMS: 10 }));
    await db.fail('getMore', code);
    expect(await failure(stream.next())).toMatchObject({ code: 'HISTORY_LOST', codeName });
    expect(await stream.next()).toMatchObject({ done: true });
  });

  it('name a token that is damaged, or from another collection', async () => {
    await using pets = await begun(Pet.watch());
    await Pet.create({});
    const [{ resumeToken }] = await take(pets, 1);
    await Account.create({});
    for (const resumeAfter of [
      '',
      'junk',
      resumeToken.slice(1),
      null,
      {},
      { _data: 'zz' },
      { _data: '82' },
      resumeToken,
    ]) {
      expect(await failure(async () => Account.watch({ resumeAfter }).next())).toMatchObject({ code: 'INVALID_TOKEN' });
    }
  });

  it('leave a way past a document that cannot be loaded', async () => {
    await using stream = await begun(Account.watch());
    await db.raw.collection('accounts').insertMany([{ bal: 'text' }, { bal: 2 }]);
    expect(await failure(stream.next())).toMatchObject({ code: 'INVALID_STORED_VALUE' });
    await using rest = Account.watch({ resumeAfter: stream.resumeToken });
    expect(balances(await take(rest, 1))).toEqual([2]);
  });

  it('name the document and the path of a key or an updated value that cannot be loaded', async () => {
    const accounts = db.raw.collection<any>('accounts');
    const { _id } = await Account.create({});
    await using stream = await begun(Account.watch({ fullDocument: 'default' }));
    await accounts.updateOne({ _id }, { $set: { bal: 'text' } });
    await accounts.insertOne({ _id: 'legacy' });
    expect(await failure(stream.next())).toMatchObject({ collection: 'accounts', id: _id, path: 'bal' });
    await using rest = Account.watch({ resumeAfter: stream.resumeToken });
    expect(await failure(rest.next())).toMatchObject({ collection: 'accounts', id: 'legacy', path: '_id' });
  });

  it('refuse a transaction, which can still commit', async () => {
    await DB.transaction(async () => {
      await Account.create({});
      expect(await failure(async () => Account.watch())).toMatchObject({ code: 'NOT_ALLOWED_IN_TRANSACTION' });
      await DB.outside(() => Account.watch()).close();
    });
    expect(await Account.count()).toBe(1);
  });

  it.each<[string, () => unknown]>([
    ['a stage that reshapes', () => Account.watch([{ $project: { fullDocument: 0 } }])],
    ['a misspelt option', () => Account.watch({ resumeafter: '' } as any)],
    ['two starts', () => Account.watch({ resumeAfter: 'a', startAfter: 'a' })],
    ['a time that is no Timestamp', () => Account.watch({ startAtOperationTime: new ObjectId() as any })],
    ['a variant without documents', () => Cat.watch({ fullDocument: 'default' })],
  ])('refuse %s', async (_, work) => {
    expect(await failure(async () => work())).toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

describe('the cursor is freed', () => {
  // The server lets a waiting getMore run out before it drops the cursor.
  const brief = { maxAwaitTimeMS: 50 };
  const cursors = () =>
    db.client
      .db('admin')
      .aggregate([
        { $currentOp: { idleCursors: true } },
        { $match: { ns: `${db.name}.accounts`, cursor: { $exists: true } } },
      ])
      .toArray();
  const allFreed = () => expect.poll(cursors, { interval: 10 }).toEqual([]);

  it('by close(), which ends a waiting read', async () => {
    const stream = await begun(Account.watch(brief));
    const read = stream.next();
    await expect.poll(cursors).not.toEqual([]);
    await stream.close();
    expect(await read).toMatchObject({ done: true });
    await allFreed();
  });

  it('by a close() before it has opened', async () => {
    await Account.watch(brief).close();
    // Before the server has answered, there is no cursor to find either.
    await expect.poll(() => db.commands.map(({ commandName }) => commandName)).toContain('killCursors');
    await allFreed();
  });

  it('by break', async () => {
    const stream = await begun(Account.watch());
    await Account.create({});
    for await (const event of stream) if (event.operationType === 'insert') break;
    await allFreed();
  });

  it('by the signal, whose reason the loop throws', async () => {
    const controller = new AbortController();
    const stream = await begun(Account.watch({ ...brief, signal: controller.signal }));
    const read = failure(stream.next());
    controller.abort('enough');
    expect(await read).toBe('enough');
    expect(await failure(Account.watch({ ...brief, signal: controller.signal }).next())).toBe('enough');
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    await allFreed();
  });

  it('by db.close(), also on a borrowed client', async () => {
    const other = await Database.connect(db.client, { database: db.name });
    const read = (await begun(other.repository(Account).watch(brief))).next();
    await other.close();
    expect(await read).toMatchObject({ done: true });
    await allFreed();
  });
});

// Last, since a dropped socket leaves its cursor on the server.
describe('an event whose document has changed since', () => {
  const brief = { maxAwaitTimeMS: 20 };
  const rich = [{ $match: { 'fullDocument.bal': { $gte: 100 } } }];

  it.each([1, 3])('does not end a filtered stream whose socket drops (failed commands: %i)', async (times) => {
    const { _id } = await Account.create({});
    await using stream = await begun(Account.watch(rich, brief));
    await Account.updateOne({ _id }, { $set: { balance: 100 } });
    await take(stream, 1);
    await Account.updateOne({ _id }, { $set: { balance: 1 } });
    await Account.insertMany([{ balance: 101 }, { balance: 102 }]);
    await db.fail(['getMore', 'aggregate'], times === 1 ? { closeConnection: true } : 43, times);
    expect(balances(await take(stream, 2))).toEqual([101, 102]);
  });

  it('is a place to resume at in the middle of a transaction, under any filter', async () => {
    const [first, second] = await Account.insertMany([{}, {}]);
    await using stream = await begun(Account.watch(rich, brief));
    await DB.transaction(async () => {
      await Account.updateOne({ _id: first!._id }, { $set: { balance: 100 } });
      await Account.updateOne({ _id: second!._id }, { $set: { balance: 101 } });
    });
    const [{ resumeToken: resumeAfter }] = await take(stream, 1);
    await Account.deleteOne({ _id: first!._id });
    await Account.create({ balance: 102 });
    await using same = Account.watch(rich, { ...brief, resumeAfter });
    await using other = Account.watch([{ $match: { operationType: 'insert' } }], { ...brief, resumeAfter });
    expect([balances(await take(same, 2)), balances(await take(other, 1))]).toEqual([[101, 102], [102]]);
  });

  it("is a place to resume at in a variant's stream", async () => {
    const { _id } = await Cat.create({});
    await using stream = await begun(Cat.watch(brief));
    await Cat.updateOne({ _id }, { $set: { age: 1 } });
    const [{ resumeToken }] = await take(stream, 1);
    await db.raw.collection('pets').deleteOne({ _id });
    await Cat.create({});
    await using resumed = Cat.watch({ ...brief, startAfter: resumeToken });
    expect(kinds(await take(resumed, 2))).toEqual(['delete', 'insert']);
  });
});
