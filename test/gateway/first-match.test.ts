import { type Document, MongoClient, type MongoClientOptions, ObjectId } from 'mongodb';
import { Database, DB } from 'tacit-odm';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';
import { serverUri } from '../support/server.js';

// After some errors the driver waits for its next heartbeat, which by default may be ten seconds away.
const QUICK = { minHeartbeatFrequencyMS: 1, heartbeatFrequencyMS: 50 };
const db = useBank();
const _id = new ObjectId();

beforeEach(async () => void (await db.raw.collection('accounts').insertOne({ _id, number: 1 })));

/** Reads the one account by its id, by a filter, and through the bare driver. Gives what each sent and got. */
async function threeReads(options: MongoClientOptions, before = async () => {}) {
  const client = new MongoClient(serverUri(), { ...QUICK, appName: db.name, monitorCommands: true, ...options });
  onTestFinished(() => client.close());
  const database = await Database.connect(client, { database: db.name, models: [Account] });
  onTestFinished(() => database.close());
  const accounts = database.repository(Account);
  const sent: Document[] = [];
  client.on('commandStarted', ({ command: { lsid, $clusterTime, ...command } }) => sent.push(command));

  const outcomes = [];
  for (const read of [
    () => accounts.findById(_id),
    () => accounts.findOne({ _id }),
    () => client.db(db.name).collection('accounts').findOne({ _id }),
  ]) {
    await before();
    const result = await read().then(
      (found) => found?.number,
      ({ name, code }) => ({ name, code }),
    );
    outcomes.push({ result, sent: sent.splice(0) });
  }
  const [byId, byFilter, driver] = outcomes;
  expect([byId, byFilter]).toEqual([driver, driver]);
  return driver!;
}

describe("a read of one document does what the driver's findOne does", () => {
  it.each<MongoClientOptions>([
    {},
    { readConcernLevel: 'local' },
    { readPreference: 'secondaryPreferred' },
    { serverApi: { version: '1', strict: true } },
    { directConnection: true },
  ])('on a client with %j', async (options) => {
    expect(await threeReads(options)).toMatchObject({ result: 1, sent: [{ find: 'accounts' }] });
  });

  it.each([
    6,
    7,
    89,
    91,
    134,
    189,
    262,
    9001,
    10107,
    11600,
    11602,
    13435,
    13436,
    { closeConnection: true },
    { errorCode: 262, errorLabels: ['SystemOverloadedError'] },
  ])('by sending it again after the error %j', async (how) => {
    expect(await threeReads({}, () => db.fail('find', how))).toMatchObject({ result: 1, sent: { length: 2 } });
  });

  it('by sending it again only once', async () => {
    const outcome = await threeReads({}, () => db.fail('find', 6, 3));
    expect(outcome).toMatchObject({ result: { code: 6 }, sent: { length: 2 } });
  });

  it.each([2, 13, 50, 112, 11601])('by giving up after the error %j', async (code) => {
    expect(await threeReads({}, () => db.fail('find', code))).toMatchObject({ result: { code }, sent: { length: 1 } });
  });

  it('by giving up on a client with retryReads: false', async () => {
    const outcome = await threeReads({ retryReads: false }, () => db.fail('find', 6));
    expect(outcome).toMatchObject({ result: { code: 6 }, sent: { length: 1 } });
  });

  it.each([true, false])('when the server stays overloaded (retryWrites: %s)', async (retryWrites) => {
    const overloaded = { errorCode: 262, errorLabels: ['SystemOverloadedError', 'RetryableError'] };
    expect((await threeReads({ retryWrites }, () => db.fail('find', overloaded, 9))).result).toMatchObject({
      code: 262,
    });
  });
});

it('a read of one document in a transaction is not sent again by itself', async () => {
  await db.fail('find', 6);
  db.sent();
  const error = await failure(DB.transaction(() => Account.findById(_id), { retries: 0 }));
  expect(error.cause ?? error).toMatchObject({ code: 6 });
  expect(db.sent().filter((name) => name === 'find')).toHaveLength(1);
});

it("a read of one document follows its session's writes, and the ambient concerns", async () => {
  await DB.withSession(async () => {
    await Account.create({ number: 2 });
    await Account.findById(_id);
    expect(db.commands.at(-1)!.command.readConcern).toHaveProperty('afterClusterTime');
  });
  await DB.within({ readConcern: 'majority' }, () => Account.findOne({ number: 1 }));
  expect(db.commands.at(-1)!.command.readConcern).toEqual({ level: 'majority' });
  await DB.within({ readPreference: 'nearest' }, () => Account.findById(_id));
  expect(db.commands.at(-1)!.command.$readPreference).toEqual({ mode: 'nearest' });
});
