import assert from 'node:assert/strict';
import { MongoClient } from 'mongodb';
import { Database, Entity, Field } from 'tacit-odm';
import { waitFor } from '../../chaos/wait.js';

@Entity('users')
class User {
  @Field(String, { unique: true }) email!: string;
}

/** Waits for `work`, and fails instead of hanging. */
async function ended<Result>(what: string, work: Promise<Result>): Promise<Result> {
  let hasEnded = false;
  work.finally(() => (hasEnded = true)).catch(() => undefined);
  await waitFor(what, () => hasEnded);
  return await work;
}

/** An open transaction holds an index build up, and a migration holds the lock that another run needs. */
export async function checkLongWaits(uri: string): Promise<void> {
  const notices: string[] = [];
  const listener = (warning: Error & { code?: string }): unknown =>
    warning.code === 'LONG_WAIT' && notices.push(warning.message);
  process.on('warning', listener);
  const db = await Database.connect(uri, { database: 'waits' });
  try {
    await db.collection('users').insertOne({ email: 'a' });
    let connecting: Promise<Database> | undefined;
    const up = async (): Promise<void> => {
      await db.collection('users').insertOne({ email: 'b' });
      connecting = Database.connect(uri, { database: 'waits', models: [User] });
      await waitFor('two notices', () => notices.length >= 2);
    };
    const migrate = (): Promise<string[]> => db.migrations({ from: [{ name: 'slow', up }] }).up();
    assert.deepEqual((await Promise.all([migrate(), migrate()])).flat(), ['slow']);
    await (await connecting)?.close();
    assert.match(notices.join('\n'), /build of the index email_1 of "waits\.users"/);
    assert.match(notices.join('\n'), /migration lock of "waits", which process \d+/);
  } finally {
    process.off('warning', listener);
    await db.close();
  }
}

/** A hundred workers, and one worker for a hundred databases, on a pool of five sockets. */
export async function checkManyWorkers(uri: string): Promise<void> {
  const db = await Database.connect(uri, { database: 'workers', maxPoolSize: 5 });
  try {
    const names = Array.from({ length: 100 }, (_, index) => `tenant_${index}`);
    const options = { pollIntervalMS: 3_600_000 };
    const got = new Set<string>();
    for (const topic of names) await db.outbox.consume(topic, () => got.add(`topic ${topic}`), options);
    await db.outbox.consume('t', () => got.add(`database ${db.name}`), { ...options, databases: names });
    for (const name of names)
      await Promise.all([db.outbox.publish(name), db.within({ database: name }, () => db.outbox.publish('t'))]);
    await waitFor('every delivery', () => got.size === 2 * names.length);
    const stages = [
      { $currentOp: { idleCursors: true } },
      { $match: { 'cursor.tailable': true, ns: { $not: /^local\./ } } },
    ];
    const streams = (): Promise<unknown[]> => db.client.db('admin').aggregate(stages).toArray();
    await waitFor('a single change stream', async () => (await streams()).length === 1);
  } finally {
    await db.close();
  }
}

/** It leaves a member of the set shut down. */
export async function checkMemberDown(uri: string): Promise<void> {
  const db = await Database.connect(uri, { database: 'degraded' });
  try {
    // The server builds the indexes of an empty collection without a vote.
    await Promise.all([db.collection('users').insertOne({ email: 'a' }), db.outbox.publish('t')]);
    const { hosts, primary } = (await db.command({ hello: 1 })) as { hosts: string[]; primary: string };
    const member = await MongoClient.connect(
      `mongodb://${hosts.find((host) => host !== primary)}/?directConnection=true`,
    );
    await assert.rejects(member.db('admin').command({ shutdown: 1, force: true, timeoutSecs: 0 }));
    await member.close();
    const other = await ended('connect', Database.connect(db.client, { database: 'degraded', models: [User] }));
    await ended(
      'consume',
      other.outbox.consume('t', () => {}),
    );
    await ended('createIndex', other.collection('users').createIndex({ name: 1 }));
    await ended('syncIndexes', other.syncIndexes({ drop: true }));
    await assert.rejects(other.repository(User).create({ email: 'a' }), { code: 'DUPLICATE_KEY' });
    await other.close();
  } finally {
    await db.close();
  }
}
