import { randomUUID } from 'node:crypto';
import { type CommandStartedEvent, type Document, MongoClient } from 'mongodb';
import { type ConnectOptions, DB } from 'tacit-odm';
import { afterAll, afterEach, beforeAll, beforeEach } from 'vitest';
import { serverUri } from './server.js';

/**
 * Connects `DB` to a database of its own for one test file, and empties that before each test. Fail points and the
 * list of commands cover `DB`'s client only, so `raw` is an independent witness and a second writer.
 */
export function useDatabase(options: ConnectOptions = {}) {
  const name = `test_${randomUUID().slice(0, 8)}`;
  const client = new MongoClient(serverUri());
  const raw = client.db(name);
  const commands: CommandStartedEvent[] = [];
  /** What went to `onError`. */
  const reported: unknown[] = [];
  let hasFailPoint = false;

  async function failPoint(mode: unknown, data: Document = {}) {
    hasFailPoint = mode !== 'off';
    await client.db('admin').command({ configureFailPoint: 'failCommand', mode, data: { appName: name, ...data } });
  }

  beforeAll(async () => {
    const onError = (error: unknown) => reported.push(error);
    await DB.connect(serverUri(), { database: name, appName: name, monitorCommands: true, onError, ...options });
    DB.client.on('commandStarted', (event) => commands.push(event));
  });
  beforeEach(async () => {
    await Promise.all((await raw.collections()).map((collection) => collection.deleteMany({})));
    commands.length = reported.length = 0;
  });
  afterEach(async () => {
    if (hasFailPoint) await failPoint('off');
  });
  afterAll(async () => {
    await DB.close({ timeoutMS: 0 });
    const { databases } = await client
      .db()
      .admin()
      .listDatabases({ nameOnly: true, filter: { name: { $regex: `^${name}` } } });
    for (const database of databases) await client.db(database.name).dropDatabase();
    await client.close();
  });

  return {
    /** The database's name. Databases whose names start with it are dropped too. */
    name,
    client,
    raw,
    commands,
    reported,
    failPoint,
    /** Makes the next `times` of these commands fail with `errorCode`, or as `data` says. */
    fail: (failCommands: string | string[], how: number | Document, times = 1) =>
      failPoint(
        { times },
        { failCommands: [failCommands].flat(), ...(typeof how === 'number' ? { errorCode: how } : how) },
      ),
    /** The names of the commands sent since the last call. */
    sent: () => commands.splice(0).map((event) => event.commandName),
    /** A collection's documents, as another client sees them. */
    stored: (collection: string, filter: Document = {}) =>
      raw.collection(collection).find(filter).sort({ _id: 1 }).toArray(),
  };
}

/** The error that `work` rejects with. Fails if it does not. */
export async function failure(work: Promise<unknown> | (() => Promise<unknown>)): Promise<any> {
  let value;
  try {
    value = await (typeof work === 'function' ? work() : work);
  } catch (error) {
    return error;
  }
  throw new Error(`Expected a rejection, but got ${String(value)}.`);
}

/** An event that tests wait on instead of sleeping. */
export function signal<Value = void>() {
  let fire!: (value: Value) => void;
  const fired = new Promise<Value>((resolve) => (fire = resolve));
  return { fire, fired };
}
