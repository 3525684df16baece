import { createHash } from 'node:crypto';
import { BSON, Timestamp } from 'mongodb';
import { Database, DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const { numbers, commands, name, client } = useBank({ transaction: { maxCommitTimeMS: 7000, writeConcern: { w: 1 } } });
const last = () => commands.at(-1)!.command;
const idOf = (lsid: any) => lsid.id.toString('hex');

describe('an ambient session', () => {
  it('carries calls and transactions alike, each seeing the time of the last', async () => {
    const session = await DB.withSession(async (session) => {
      await Account.create({ number: 1 });
      const { operationTime } = session;
      await DB.transaction(async (transaction) => {
        expect(session.transaction).toBe(transaction);
        await Account.count();
        expect(last().readConcern).toEqual({ afterClusterTime: operationTime });
      });
      await Account.count();
      expect([session.transaction, session.hasEnded]).toEqual([undefined, false]);
      return session;
    });
    expect(new Set(commands.map(({ command }) => idOf(command.lsid)))).toEqual(new Set([idOf(session.id)]));
    expect(session.hasEnded).toBe(true);
  });

  it('carries the calls that a callback makes after its own rollback', async () => {
    await DB.withSession(async (session) => {
      await DB.transaction(async () => {
        await Account.create({ number: 1 });
        await DB.rollback();
        await Account.create({ number: 2 });
      });
      expect([idOf(last().lsid), await numbers()]).toEqual([idOf(session.id), [2]]);
    });
  });

  it('asks for no time without causal consistency', async () => {
    await DB.withSession(() => Account.create({ number: 1 }).then(() => Account.count()), { causalConsistency: false });
    expect(last().readConcern).toBeUndefined();
  });

  it("does not let a transaction swallow a sibling's write, and learns that write's time", async () => {
    await DB.withSession(async (session) => {
      const [opened, written] = [signal(), signal()];
      const transaction = DB.transaction(async () => {
        await Account.create({ number: 1 });
        opened.fire();
        await written.fired;
        await DB.rollback();
      });
      await opened.fired;
      const before = session.operationTime!;
      await Account.count();
      expect(last().readConcern.afterClusterTime).toEqual(before);
      await Account.create({ number: 2 });
      expect(session.operationTime!.greaterThan(before)).toBe(true);
      written.fire();
      await transaction;
    });
    expect(await numbers()).toEqual([2]);
  });

  it('takes parallel writes, transactions and streams', async () => {
    await DB.withSession(async () => {
      await Promise.all([1, 2, 3].map((number) => Account.create({ number })));
      for await (const { number } of Account.where('number', '<', 4).options({ batchSize: 1 }).stream()) {
        await Promise.all([10, 20].map((offset) => DB.transaction(() => Account.create({ number: number + offset }))));
      }
    });
    expect(await numbers()).toEqual([1, 2, 3, 11, 12, 13, 21, 22, 23]);
  });

  it('rolls back what is open when it ends, and refuses late work', async () => {
    const session = DB.startSession();
    const ended = signal();
    let late!: Promise<any>;
    const transaction = await session.run(async () => {
      late = failure(ended.fired.then(() => Account.create({ number: 2 })));
      const begun = await DB.beginTransaction();
      await Account.create({ number: 1 });
      return begun;
    });
    await session.end();
    ended.fire();
    const errors = [await late, await failure(session.run(() => 1)), await failure(transaction.commit())];
    expect([errors.map(({ code }) => code), transaction.state]).toEqual([Array(3).fill('SESSION_ENDED'), 'aborted']);
    await Account.create({ number: 1 });
  });

  it("has defaults that rank below a transaction's options and above the connection's", async () => {
    const defaultTransactionOptions = { readConcern: 'majority', maxCommitTimeMS: 5000 } as const;
    await DB.withSession(() => DB.transaction(() => Account.create({ number: 1 }), { readConcern: 'snapshot' }), {
      defaultTransactionOptions,
    });
    expect(commands.map(({ command }) => command)).toMatchObject([
      { readConcern: { level: 'snapshot' } },
      { maxTimeMS: 5000, writeConcern: { w: 1 } },
    ]);
  });
});

describe('a snapshot session', () => {
  it('reads as of its first read, also in parallel and whatever the ambient read concern', async () => {
    await Account.create({ number: 1 }, { writeConcern: { w: 'majority' } });
    await DB.withSession(
      async () => {
        await Promise.all([Account.count(), Account.find()]);
        expect(last().readConcern.atClusterTime).toBeInstanceOf(Timestamp);
        await client.db(name).collection('accounts').insertOne({ number: 2 });
        expect(await DB.within({ readConcern: 'majority' }, () => Account.count())).toBe(1);
        expect((await failure(DB.transaction(() => 1))).code).toBe('SNAPSHOT_SESSION');
      },
      { snapshot: true },
    );
  });
});

describe('a token', () => {
  const write = () =>
    DB.withSession(
      async (session) =>
        (await Account.create({ number: 1 })) && { token: session.token(), time: session.operationTime },
    );
  function forge(token: string, changes: object) {
    const claim = BSON.deserialize(Buffer.from(token.split('.')[0]!, 'base64url'));
    const body = Buffer.from(BSON.serialize({ ...claim, ...changes })).toString('base64url');
    return `${body}.${createHash('sha256').update(body).digest('base64url').slice(0, 11)}`;
  }

  it("makes another client read after the session's writes", async () => {
    const { token, time } = await write();
    const other = await Database.connect(serverUri(), { database: name, monitorCommands: true });
    const seen: any[] = [];
    other.client.on(
      'commandStarted',
      ({ command }) => command.aggregate && seen.push(command.readConcern.afterClusterTime),
    );
    expect(await other.withSession(() => other.repository(Account).count(), { after: token })).toBe(1);
    await other.close();
    expect(seen).toEqual([time]);
    expect(token).toMatch(/^[\w.-]+$/);
  });

  it('of version 1 can be read', async () => {
    const { token } = await write();
    expect(BSON.deserialize(Buffer.from(token.split('.')[0]!, 'base64url'))).toEqual({
      v: 1,
      set: expect.any(String),
      hosts: expect.any(Array),
      operationTime: expect.any(Timestamp),
    });
    expect(await DB.withSession(() => 'accepted', { after: forge(token, {}) })).toBe('accepted');
  });

  it("is refused if damaged, foreign or from the future, and leaves the cluster's time alone", async () => {
    const { token, time } = await write();
    const future = new Timestamp({ t: time!.t + 86_400, i: 1 });
    const bad = [
      '',
      'junk',
      token.slice(1),
      `${token}x`,
      7,
      forge(token, { hosts: ['other'] }),
      forge(token, { set: 'other' }),
    ];
    bad.push(
      forge(token, { operationTime: 5 }),
      forge(token, { operationTime: future, clusterTime: { clusterTime: future } }),
    );
    for (const after of bad) {
      expect((await failure(DB.withSession(() => Account.count(), { after: after as string }))).code).toBe(
        'INVALID_TOKEN',
      );
    }
    expect((await DB.command({ ping: 1 })).$clusterTime.clusterTime.lessThan(future)).toBe(true);
  });
});
