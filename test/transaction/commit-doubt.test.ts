import { type Document, MongoClient } from 'mongodb';
import { type ConnectOptions, Database, DB } from 'tacit-odm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { built, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { type Interceptor, startRelay } from '../support/relay.js';
import { serverUri } from '../support/server.js';
import { withEnoughTime } from '../support/time-limit.js';

const { name, raw, fail, stored } = useBank();

/** Answers the nth commit by the nth of `answers`, and passes all else on. */
async function connectWithCommits(answers: Interceptor[], options: ConnectOptions = {}) {
  const relay = await startRelay((command, forward) => {
    const answer = command.commitTransaction ? answers.shift() : undefined;
    return answer ? answer(command, forward) : forward();
  });
  const db = await Database.connect(relay.uri, { database: name, appName: name, ...options });
  onTestFinished(() => db.close().then(() => relay[Symbol.dispose]()));
  return db;
}

const refusal = (code: number, ...errorLabels: string[]) => ({ ok: 0, code, errmsg: 'refused', errorLabels });
const storedThen =
  (answer: Document | 'cut'): Interceptor =>
  async (_, forward) =>
    (await forward()) && answer;
const lostThen =
  (answer: Document | 'cut'): Interceptor =>
  async () =>
    answer;
const TRANSIENT = 'TransientTransactionError';

async function write(db: Database, options = {}) {
  const log: string[] = [];
  const work = db.transaction(async () => {
    log.push('run');
    db.afterRollback(() => log.push('rolled back'));
    await db.collection('notes').insertOne({});
  }, options);
  const error = await work.then(
    () => undefined,
    (thrown) => thrown,
  );
  return { log, error, count: (await stored('notes')).length };
}

describe('a commit that has taken effect is never called a rollback, nor run again', () => {
  it.each([
    ['a transient error of the resend', [storedThen('cut'), lostThen(refusal(24, TRANSIENT))], {}],
    [
      'a retryable error that the driver does not retry',
      [storedThen(refusal(6, 'RetryableWriteError'))],
      // The oldest supported drivers do not have the option.
      'maxAdaptiveRetries' in new MongoClient(serverUri()).options ? { maxAdaptiveRetries: 0 } : {},
    ],
    ['a transient error of the only commit', [storedThen(refusal(112, TRANSIENT))], {}],
    ['an error with no label', [storedThen(refusal(8))], {}],
    [
      'NoSuchTransaction with a write concern error',
      [storedThen('cut'), lostThen({ ...refusal(251), writeConcernError: { code: 64, errmsg: 'slow' } })],
      {},
    ],
  ])('after %s', async (_, answers, options) => {
    expect(await write(await connectWithCommits(answers, options))).toEqual({
      log: ['run'],
      error: undefined,
      count: 1,
    });
  });

  it('and COMMIT_UNKNOWN carries no transient label', async () => {
    const db = await connectWithCommits([storedThen('cut'), lostThen(refusal(112, TRANSIENT))]);
    const { log, error, count } = await write(db, { commitRetries: 0 });
    expect([log, count, error.code, error.cause.code]).toEqual([['run'], 1, 'COMMIT_UNKNOWN', 112]);
    expect(error.hasErrorLabel(TRANSIENT)).toBe(false);
  });
});

describe('a commit that has not taken effect', () => {
  it('is retried as a whole once NoSuchTransaction shows that', async () => {
    const killThenAsk: Interceptor = async ({ lsid }, forward) => {
      await raw.admin().command({ killSessions: [lsid] });
      return await forward();
    };
    const db = await connectWithCommits([lostThen('cut'), lostThen('cut'), killThenAsk]);
    expect(await write(db)).toEqual({ log: ['run', 'run'], error: undefined, count: 1 });
  });

  it('is sent later if it found no free connection, whatever commitRetries says', async () => {
    const [held, released] = [signal(), signal()];
    using relay = await startRelay(async (command, forward) => {
      if (command.buildInfo) await (held.fire(), released.fired);
      return await forward();
    });
    const connect = () => Database.connect(relay.uri, { database: name, maxPoolSize: 1, waitQueueTimeoutMS: 500 });
    // On a busy machine, the wait can run out before the first connection is made.
    const db = await connect().catch(connect).catch(connect);
    db.client.on('connectionCheckOutFailed', () => released.fire());
    const insert = async () => {
      await db.collection('notes').insertOne({});
      void db.client.db('admin').command({ buildInfo: 1 });
      await held.fired;
    };
    await db.transaction(insert, { commitRetries: 0 });
    await db.close();
    expect(await stored('notes')).toHaveLength(1);
  });
});

describe('after a commit that is never answered', () => {
  it("a session's next write is stored, and not lost in the old transaction", async () => {
    const answered = signal();
    const answers: Interceptor[] = [(_, forward) => answered.fired.then(forward)];
    const db = await connectWithCommits(answers);
    await db.withSession(async () => {
      await withEnoughTime(1_000, async (timeoutMS) => {
        const { error } = await write(db, { timeoutMS });
        const hasSentCommit = answers.length === 0;
        expect(error.code).toBe(hasSentCommit ? 'COMMIT_UNKNOWN' : 'TRANSACTION_TIMEOUT');
        return hasSentCommit;
      });
      await db.collection('audit').insertOne({});
      expect(await stored('audit')).toHaveLength(1);
      answered.fire();
      await db.transaction(() => db.collection('audit').insertOne({}));
    });
    expect(await stored('audit')).toHaveLength(2);
  });
});

describe('recovery', () => {
  it('reloads from the primary, and sees what is not replicated yet', async () => {
    const options = {
      readPreference: 'secondaryPreferred',
      readConcernLevel: 'majority',
      monitorCommands: true,
    } as const;
    const db = await Database.connect(serverUri(), { database: name, appName: name, ...options });
    onTestFinished(() => db.close());
    const finds: Document[] = [];
    db.client.on('commandStarted', ({ command }) => command.find && finds.push(command));
    await DB.within({ connection: db }, async () => {
      const account = built({ number: 1 });
      await failure(DB.transaction(() => account.save(), { writeConcern: { w: 10 } }));
      await account.reload();
    });
    expect(finds.map((find) => [find.$readPreference?.mode, find.readConcern.level])).toEqual([[undefined, 'local']]);
  });

  it('does not blame the parent for a stored write that only waits for replication', async () => {
    const work = DB.transaction(async () => {
      await DB.collection('notes').insertOne({});
      await fail('insert', { writeConcernError: { code: 50, errmsg: 'operation exceeded time limit' } });
      await DB.outside(() => DB.collection('notes').insertOne({}));
    });
    expect([(await failure(work)).name, await stored('notes')]).toEqual([
      'MongoWriteConcernError',
      [expect.anything()],
    ]);
  });
});
