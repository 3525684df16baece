import { UUID } from 'mongodb';
import { Database, DB, Entity, Field, Model } from 'tacit-odm';
import { assertCount, withTestDatabase } from 'tacit-odm/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as timers from '../../src/runtime/index.js';
import { failure, signal, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Entity('notes')
class Note extends Model {
  @Field(String) text!: string;
}

const { name: database, raw, stored, fail, client, commands } = useDatabase({ models: [Note] });

const note = (name: string, rest: object = {}) => ({
  name,
  up: (db: Database) => db.collection('notes').insertOne({ text: name }),
  down: (db: Database) => db.collection('notes').deleteOne({ text: name }),
  ...rest,
});
const migrations = (from: any, options = {}) => DB.migrations({ from, ...options });
const texts = async () => (await stored('notes')).map(({ text }) => text);
const states = async (from: any) => (await migrations(from).status()).map(({ state }) => state);
const PATIENTLY = { timeout: 20_000 };
const lock = raw.collection<any>('tacit_migrations_lock');
const expireLease = () => lock.updateOne({ _id: 'lease' }, { $set: { expiresAt: new Date(0) } });

describe('up and down', () => {
  test('apply each migration once and in order, and revert the last first', async () => {
    const migrator = migrations([note('c'), note('a'), note('b')]);
    expect(await migrator.up({ to: 'a' })).toEqual(['c', 'a']);
    expect([await migrator.up(), await migrator.up(), await texts()]).toEqual([['b'], [], ['c', 'a', 'b']]);
    expect([await migrator.down(), await migrator.down({ to: 'c' }), await texts()]).toEqual([['b'], ['a'], ['c']]);
    expect([await migrator.down({ steps: Infinity }), await migrator.down(), await texts()]).toEqual([['c'], [], []]);
  });

  test('store the documented format, and refuse a later one', async () => {
    await migrations([note('a')]).up();
    expect(await stored('tacit_migrations')).toEqual([
      { _id: 'a', v: 1, state: 'applied', sequence: 1, token: 1, changedAt: expect.any(Date) },
    ]);
    expect(await stored('tacit_migrations_lock')).toEqual([
      { _id: 'fence', v: 1, token: 1, passes: 1 },
      { _id: 'lease', v: 1, token: 1, expiresAt: new Date(0) },
    ]);
    await lock.updateOne({ _id: 'lease' }, { $set: { v: 2 } });
    expect((await failure(migrations([note('b')]).up())).code).toBe('UNSUPPORTED_FORMAT');
    await raw.collection('tacit_migrations').updateOne({}, { $set: { v: 2 } });
    expect((await failure(states([]))).code).toBe('UNSUPPORTED_FORMAT');
  });

  test.each([{}, { promoteValues: false }, { promoteBuffers: true }])(
    'go on from the records and the lock that the first release left, on a client with %o',
    async (options) => {
      // Users' databases hold documents like these. Never change them.
      const changedAt = new Date('2026-01-01T00:00:00Z');
      const session = { id: new UUID('3b241101-e2bb-4255-8caf-4136c566a962') };
      await raw.collection<any>('tacit_migrations').insertMany([
        { _id: 'a', v: 1, state: 'applied', sequence: 1, token: 6, changedAt },
        { _id: 'b', v: 1, state: 'reverting', sequence: 2, token: 6, changedAt },
        { _id: 'c', v: 1, state: 'applying', sequence: 3, token: 7, changedAt },
      ]);
      await lock.insertMany([
        { _id: 'lease', v: 1, token: 7, expiresAt: changedAt, owner: 'crashed', holder: 'process 1 on web', session },
        { _id: 'fence', v: 1, token: 7, passes: 9 },
      ]);
      const db = await Database.connect(serverUri(), { database, monitorCommands: true, ...options });
      onTestFinished(() => db.close());
      const killed: unknown[] = [];
      db.client.on('commandStarted', ({ command }) => killed.push(...(command.killSessions ?? [])));

      const migrator = db.migrations({ from: ['a', 'b', 'c', 'd'].map((name) => note(name)) });
      expect(await migrator.status()).toMatchObject([
        { state: 'applied', appliedAt: changedAt },
        { state: 'interrupted' },
        { state: 'interrupted' },
        { state: 'pending' },
      ]);
      expect([await migrator.up(), killed]).toEqual([['b', 'c', 'd'], [session]]);
      expect(await stored('tacit_migrations', { _id: 'd' })).toMatchObject([{ sequence: 6, token: 8 }]);
      expect(await migrator.down({ steps: Infinity })).toEqual(['d', 'c', 'b', 'a']);
    },
  );

  test('report out-of-order and missing migrations, and revert in the order applied', async () => {
    await migrations([note('a'), note('c')]).up();
    const merged = migrations([note('b'), note('c'), note('d')]);
    expect(await merged.status()).toEqual([
      { name: 'b', state: 'pending', outOfOrder: true },
      { name: 'c', state: 'applied', outOfOrder: false, appliedAt: expect.any(Date) },
      { name: 'd', state: 'pending', outOfOrder: false },
      { name: 'a', state: 'missing', outOfOrder: false, appliedAt: expect.any(Date) },
    ]);
    await merged.up();
    expect((await failure(merged.down({ steps: 4 }))).message).toContain('"a" cannot be reverted, since it is missing');
    expect(await merged.down({ steps: 3 })).toEqual(['d', 'b', 'c']);
  });

  test('revert nothing if one of the steps has no down', async () => {
    const migrator = migrations([note('a', { down: undefined }), note('b')]);
    await migrator.up();
    expect((await failure(migrator.down({ steps: 2 }))).message).toContain('it has no down function');
    expect(await texts()).toEqual(['a', 'b']);
  });

  test('point models and DB at the database being migrated', async () => {
    const from = [{ name: 'a', up: () => Note.create({ text: DB.name }) }];
    await DB.within({ database: `${database}_tenant` }, () => migrations(from).up());
    const other = await Database.connect(serverUri(), { database: `${database}_other` });
    await other.migrations({ from }).up();
    await other.close();
    for (const text of [`${database}_tenant`, `${database}_other`]) {
      expect(await client.db(text).collection('notes').distinct('text')).toEqual([text]);
    }
    expect([await texts(), await states(from)]).toEqual([[], ['pending']]);
  });

  test('run from the test kit, whose reset keeps their record', () =>
    withTestDatabase({ uri: serverUri(), migrations: [note('a')], strict: true }, async (kit) => {
      await assertCount(Note, 1);
      await kit.reset();
      expect(await migrations([note('a'), note('b')]).up()).toEqual(['b']);
      await assertCount(Note, 1);
    }));

  test('refuse bad input before changing anything', async () => {
    const calls = [
      () => migrations([note('a'), note('a')]).up(),
      () => migrations([note('a'), { name: 'b' }]).up(),
      () => migrations([note('a'), null]).up(),
      () => migrations([note('a', { transaction: 'no' })]).up(),
      () => migrations([note('a', { transactional: false })]).up(),
      () => migrations([note('a')]).up({ to: 'b' }),
      () => migrations([note('a')]).down({ steps: 0 }),
      () => migrations([note('a')]).down({ to: 'a' }),
      () => migrations([note('a')], { leaseMS: 1 }).up(),
      () => migrations('no-such-folder').up(),
      () => migrations(5).up(),
    ];
    for (const call of calls) expect((await failure(call)).code, String(call)).toBe('INVALID_ARGUMENT');
    const inside = DB.transaction(() => migrations([note('a')]).up());
    expect((await failure(inside)).code).toBe('NOT_ALLOWED_IN_TRANSACTION');
    expect(await texts()).toEqual([]);
  });
});

describe('a failure', () => {
  const cause = new Error('boom');
  const up = async (db: Database) => {
    await note('b').up(db);
    throw cause;
  };

  test('in a transaction leaves no trace, and names the migration and those before it', async () => {
    const from = [note('a'), note('b', { up }), note('c')];
    const error = await failure(migrations(from).up());
    expect([error.code, error.cause]).toEqual(['MIGRATION_FAILED', cause]);
    expect(error.message.split('\n')).toEqual([
      'Migration "b" failed going up: boom',
      'It was rolled back whole, and is not applied.',
      'Before it, this run applied a; that stands.',
    ]);
    expect([await texts(), await states(from)]).toEqual([['a'], ['applied', 'pending', 'pending']]);
  });

  test('with no transaction is interrupted, and can be run again or reverted', async () => {
    const from = [note('b', { up, transaction: false })];
    expect((await failure(migrations(from).up())).message).toContain('what it wrote stays');
    expect([await texts(), await states(from)]).toEqual([['b'], ['interrupted']]);
    expect([await migrations(from).down(), await texts(), await states(from)]).toEqual([['b'], [], ['pending']]);
  });

  test('is what a migration with no transaction gets if it never ends one of its own', async () => {
    const forgetful = async (db: Database) => {
      const limit = new AbortController();
      await db.beginTransaction({ signal: limit.signal });
      await note('a').up(db);
      setImmediate(() => limit.abort());
    };
    const from = [{ name: 'a', up: forgetful, transaction: false }];
    expect(await failure(migrations(from).up())).toMatchObject({ cause: { code: 'TRANSACTION_IN_PROGRESS' } });
    expect([await texts(), await states(from)]).toEqual([[], ['interrupted']]);
  });

  test('of a command that no transaction allows points to opting out', async () => {
    const drop = (db: Database) => db.command({ dropIndexes: 'notes', index: '*' });
    expect((await failure(migrations([{ name: 'a', up: drop }]).up())).message).toContain('transaction = false');
    expect(await migrations([{ name: 'a', up: drop, transaction: false }]).up()).toEqual(['a']);
  });

  test('of the commit with an unknown result says so, and a transient one is retried', async () => {
    await fail('insert', 112);
    expect([await migrations([note('a')]).up(), await texts()]).toEqual([['a'], ['a']]);
    await fail('commitTransaction', { writeConcernError: { code: 100, errmsg: 'Not enough members' } });
    expect((await failure(migrations([note('b')]).up())).message).toContain('together or not at all');
  });

  test('is what a migration that rolls itself back gets', async () => {
    const from = [{ name: 'a', up: () => DB.rollback() }];
    expect((await failure(migrations(from).up())).message).toContain('rolled its own transaction back');
    expect(await states(from)).toEqual(['pending']);
  });
});

describe('the lock', () => {
  /** A migration that writes, and then waits to be let go. */
  function held(rest: object = {}) {
    const [entered, gate] = [signal<AbortSignal>(), signal()];
    const up = async (db: Database, context: { signal: AbortSignal }) => {
      await db.collection('notes').insertOne({ text: 'held' });
      entered.fire(context.signal);
      await gate.fired;
    };
    return { from: [note('a', { up, ...rest })], entered: entered.fired, release: gate.fire };
  }

  test('keeps others out, and is renewed by a heartbeat that does not disturb the transaction', async () => {
    const { from, entered, release } = held({ transaction: { retries: 0 } });
    const intervals = vi.spyOn(timers, 'setInterval');
    onTestFinished(() => intervals.mockRestore());
    const first = migrations(from, { leaseMS: 30_000 }).up();
    await entered;
    const expiry = async () => Number((await lock.findOne({ _id: 'lease' })).expiresAt);
    const before = await expiry();
    (intervals.mock.calls.find(([, ms]) => ms === 6_000)?.[0] as () => void)();
    await expect.poll(expiry, PATIENTLY).toBeGreaterThan(before);
    const error = await failure(migrations(from, { lockTimeoutMS: 0 }).up());
    expect([error.code, error.message]).toEqual([
      'MIGRATION_LOCKED',
      expect.stringContaining(`process ${process.pid}`),
    ]);
    release();
    expect(await first).toEqual(['a']);
  });

  test('is taken from a stalled holder, whose transaction then cannot commit', async () => {
    const { from, entered, release } = held();
    const stalled = failure(migrations(from, { leaseMS: 600_000 }).up());
    await entered;
    await expireLease();
    expect(await migrations([note('a')]).up()).toEqual(['a']);
    release();
    expect([(await stalled).code, await texts()]).toEqual(['MIGRATION_LOCKED', ['a']]);
  });

  test("makes a successor wait at the fence if it may not kill the stalled holder's session", async () => {
    const { from, entered, release } = held();
    const stalled = migrations(from, { leaseMS: 600_000 }).up();
    await entered;
    await fail('killSessions', 13);
    await expireLease();
    const successor = migrations([note('a')]).up();
    const raisesFence = ({ command }: any) => command.updates?.[0].u.$max?.token === 2;
    await expect.poll(() => commands.some(raisesFence), PATIENTLY).toBe(true);
    release();
    expect([await stalled, await successor, await texts()]).toEqual([['a'], [], ['held']]);
  });

  test('tells a migration with no transaction that it is lost, and keeps it from recording', async () => {
    const { from, entered, release } = held({ transaction: false });
    const stalled = failure(migrations(from, { leaseMS: 500 }).up());
    const lost = await entered;
    await expect.poll(() => states(from), PATIENTLY).toEqual(['running']);
    await lock.updateOne({ _id: 'lease' }, { $set: { owner: 'another' }, $inc: { token: 1 } });
    await expect.poll(() => lost.aborted, PATIENTLY).toBe(true);
    release();
    expect([(await stalled).code, await states(from)]).toEqual(['MIGRATION_LOCKED', ['interrupted']]);
  });

  test('is freed by a cancelled run, which rolls back', async () => {
    const { from, entered } = held();
    const controller = new AbortController();
    const cancelled = failure(migrations(from).up({ signal: controller.signal }));
    await entered;
    controller.abort();
    expect((await cancelled).message).toContain('rolled back whole');
    expect([await migrations([note('a')], { lockTimeoutMS: 0 }).up(), await texts()]).toEqual([['a'], ['a']]);
  });

  test('works on after somebody has deleted the lease', async () => {
    for (const name of ['a', 'b']) await migrations([note(name)]).up();
    await lock.deleteOne({ _id: 'lease' });
    expect(await migrations([note('c')]).up()).toEqual(['c']);
  });
});

test("the test kit migrates before it creates the models' collections", async () => {
  const up = async (db: Database) => {
    await db.collection('memos').insertOne({ text: 'kept' });
    await db.client.db(db.name).renameCollection('memos', 'notes');
  };
  const options = { uri: serverUri(), models: [Note], migrations: [{ name: 'rename', transaction: false, up }] };
  await withTestDatabase(options, () => assertCount(Note, 1, { text: 'kept' }));
});
