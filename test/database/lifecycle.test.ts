import { execFile } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { inspect, promisify } from 'node:util';
import { MongoClient, ObjectId } from 'mongodb';
import { BelongsTo, Database, DB, Entity, Field, Model, type Ref, Transactional } from 'tacit-odm';
import { afterAll, afterEach, describe, expect, it, vi } from 'vitest';
import { Account } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { serverUri, startStandalone } from '../support/server.js';

const database = `test_lifecycle_${process.pid}`;
const client = new MongoClient(serverUri());
const accounts = client.db(database).collection('accounts');
const connect = (options = {}) => DB.connect(serverUri(), { database, models: [Account], ...options });

afterEach(async () => {
  vi.unstubAllEnvs();
  await DB.close();
  await client.db(database).dropDatabase();
});
afterAll(() => client.close());

describe('connect', () => {
  it('is needed first, and the error says so', async () => {
    const calls = [
      Account.count(),
      new Account().save(),
      DB.transaction(() => 1),
      DB.beginTransaction(),
      DB.collection('a').findOne(),
    ];
    for (const call of calls)
      expect(await failure(call)).toMatchObject({
        code: 'NOT_CONNECTED',
        message: expect.stringContaining('DB.connect'),
      });
    expect(DB.currentTransaction).toBeUndefined();
  });

  it('reads MONGODB_URI, and creates collections and indexes unless sync is off', async () => {
    vi.stubEnv('MONGODB_URI', serverUri());
    await DB.connect({ database, models: [Account], sync: false });
    await Account.count();
    expect(await client.db(database).collections()).toEqual([]);
    await DB.close();
    await DB.connect(undefined, { database, models: [Account] });
    expect(await accounts.indexExists('number_1')).toBe(true);
  });

  it.each([
    '',
    'postgres://ann:s3cret@127.0.0.1/db',
    'mongodb://ann:s3cret@',
    'mongodb://ann:s3cret@127.0.0.1:port/',
    'mongodb://ann:s3cret/x@127.0.0.1/',
    'mongodb://ann:s3cret@127.0.0.1/?nope=1',
  ])('refuses the URI "%s" without showing its password', async (uri) => {
    const error = await failure(Database.connect(uri));
    expect([error.code, error.message]).toEqual([
      'CONNECTION_FAILED',
      expect.stringContaining('mongodb://user:password@'),
    ]);
    expect(inspect(error, { depth: null })).not.toContain('s3cret');
  });

  it('gives up on a server that refuses connections, and names it', async () => {
    const server = net.createServer();
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const { port } = server.address() as net.AddressInfo;
    await once(server.close(), 'close');
    const error = await failure(DB.connect(`mongodb://ann:s3cret@127.0.0.1:${port}/`));
    expect([error.code, error.cause.name]).toEqual(['CONNECTION_FAILED', 'MongoNetworkError']);
    expect(error.message).toMatch(new RegExp(`${port}.*ECONNREFUSED.*is running`));
    expect(inspect(error, { depth: null })).not.toContain('s3cret');
  });

  it('refuses a wrongly declared model before it connects', async () => {
    @Entity('broken')
    class Broken extends Model {
      @Field(String) override save: any;
    }
    expect((await failure(DB.connect('not even a URI', { models: [Broken] }))).code).toBe('INVALID_MODEL');
    expect((await failure(Broken.count())).code).toBe('INVALID_MODEL');
  });

  it('works on a standalone server, where a transaction says how to get a replica set', async () => {
    const standalone = await startStandalone();
    try {
      await DB.connect(standalone.uri, { models: [Account] });
      await Account.create({ number: 1 });
      for (const work of [DB.transaction(() => 1), DB.beginTransaction()]) {
        expect(await failure(work)).toMatchObject({
          code: 'TRANSACTIONS_UNSUPPORTED',
          message: expect.stringContaining('--replSet'),
        });
      }
      @Entity('branches')
      class Branch extends Model {
        @Field(ObjectId, { optional: true }) headId?: ObjectId;
        @BelongsTo(() => Branch, 'headId', { onDelete: 'restrict' }) head?: Ref<Branch>;
      }
      const { _id } = await Branch.create({});
      expect(await failure(Branch.create({ headId: _id }))).toMatchObject({
        code: 'TRANSACTIONS_UNSUPPORTED',
        message: expect.stringContaining('foreign key'),
      });
      await DB.close();
    } finally {
      await standalone.stop();
    }
  });

  it('of a Database serves the statics of its models, and @Transactional if it is the only one', async () => {
    class Service {
      @Transactional() async open() {
        await Account.create({ number: 1 });
        return accounts.countDocuments();
      }
    }
    const db = await Database.connect(serverUri(), { database, models: [Account] });
    expect([await new Service().open(), await Account.count()]).toEqual([0, 1]);
    await db.close();
    expect((await failure(Account.count())).code).toBe('NOT_CONNECTED');
  });
});

describe('close', () => {
  it('lets a running transaction finish, callbacks included, and starts no other', async () => {
    await connect();
    const [started, closing] = [signal(), signal()];
    const running = DB.transaction(async () => {
      started.fire();
      await closing.fired;
      await Account.create({ number: 1 });
      DB.afterCommit(() => Account.create({ number: 2 }));
    });
    await started.fired;
    const closed = DB.close({ timeoutMS: 60_000 });
    expect((await failure(DB.transaction(() => 1))).code).toBe('NOT_CONNECTED');
    closing.fire();
    await Promise.all([running, closed]);
    expect(await accounts.distinct('number')).toEqual([1, 2]);
  });

  it('rolls back what does not finish in time, and tells its caller', async () => {
    await connect();
    const written = signal();
    const stuck = failure(
      DB.transaction(() => Account.create({ number: 1 }).then(() => (written.fire(), new Promise(() => {})))),
    );
    await written.fired;
    await DB.close({ timeoutMS: 10 });
    expect((await stuck).code).toBe('NOT_CONNECTED');
    await accounts.insertOne({ number: 1 });
  });

  it('makes the rollback of a manual transaction quiet, and its commit fail', async () => {
    await connect();
    await DB.beginTransaction();
    await Account.create({ number: 1 });
    await DB.close();
    expect((await failure(DB.commit())).code).toBe('NOT_CONNECTED');
    await DB.rollback();
    expect([DB.currentTransaction, await accounts.countDocuments()]).toEqual([undefined, 0]);
  });

  it('leaves a borrowed client open, with no session or cursor of ours', async () => {
    const db = await Database.connect(client, { database, models: [Account] });
    await Account.insertMany([1, 2, 3].map((number) => ({ number })));
    db.startSession();
    await Account.query().options({ batchSize: 1 }).stream().next();
    await db.beginTransaction();
    await Account.count();
    await db.commit();
    await db.close();
    const { activeSessions, activeCursors } = (client as any).s;
    expect([activeSessions.size, activeCursors.size, await accounts.countDocuments()]).toEqual([0, 0, 3]);
  });

  it('leaves nothing holding the process open', async () => {
    const program = `
      const { DB } = await import('./src/index.ts');
      await DB.connect(process.argv[1], { database: '${database}' });
      await DB.collection('accounts').insertOne({});
      DB.transaction(() => new Promise(() => {})).catch((error) => console.log(error.code));
      await DB.beginTransaction();
      await DB.collection('accounts').insertOne({});
      await DB.close({ timeoutMS: 10 });`;
    const args = ['--import', 'tsx', '--input-type=module', '--eval', program, serverUri()];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 50_000 });
    expect(stdout.trim()).toBe('NOT_CONNECTED');
  });
});
