import {
  type Document,
  type MongoClient,
  type MongoClientOptions,
  ObjectId,
  type ServerHeartbeatFailedEvent,
} from 'mongodb';
import { messageOf, TacitError } from '../errors/index.js';
import { newClient } from '../gateway/index.js';
import { clearTimeout, setTimeout } from '../runtime/index.js';
import type { Deployment } from '../transaction/index.js';

/** The driver's 30 s are meant to outlast an election. If no server answers at all, the address is more likely wrong. */
const FIRST_CONTACT_MS = 3_000;
const URI_FORM = 'mongodb://user:password@host:27017/database';

/** The driver's messages may quote the URI, or a part of it. */
function withoutPassword(message: string, uri: string): string {
  const password = /^[^:]*:(.+)@/s.exec(uri.replace(/^[\w+]*:\/\//, ''))?.[1];
  const text = message.replaceAll(uri, 'the URI');
  return password === undefined || password.length < 3 ? text : text.replaceAll(password, '****');
}

export function createClient(uri: unknown, options: MongoClientOptions): MongoClient {
  if (typeof uri !== 'string' || uri === '') {
    throw new TacitError(
      'CONNECTION_FAILED',
      `There is no server to connect to. Pass a URI such as ${URI_FORM} or a MongoClient, or set MONGODB_URI. ` +
        '`npx tacit dev` runs a local server.',
    );
  }
  try {
    return newClient(uri, options);
  } catch (error) {
    throw new TacitError(
      'CONNECTION_FAILED',
      `The URI or a driver option is not valid: ${withoutPassword(messageOf(error), uri)}. ` +
        `Write the URI as ${URI_FORM}, with the password percent-encoded.`,
    );
  }
}

function deploymentOf(hello: Document): Deployment {
  const { setName, hosts, primary, msg, serviceId } = hello as Partial<Record<string, string>> & { hosts?: string[] };
  const kind = setName !== undefined ? 'replicaSet' : msg === 'isdbgrid' || serviceId ? 'sharded' : 'standalone';
  return { kind, setName: setName ?? '', hosts: hosts ?? [], primary, wireVersion: Number(hello.maxWireVersion) };
}

function bsonMajorOf(value: object): number {
  // Versions before 5 do not mark their values.
  return (Reflect.get(value, Symbol.for('@@mdb.bson.version')) as number | undefined) ?? 4;
}

/** Each major version of bson refuses to write the values of another, so no model could be saved. */
function checkBson({ topologyVersion }: Document): void {
  const decoded = (topologyVersion as { processId?: object } | undefined)?.processId;
  const [theirs, ours] = [decoded, ObjectId.prototype].map((value) => value && bsonMajorOf(value));
  if (theirs === undefined || theirs === ours) return;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `This MongoClient uses BSON ${theirs}, and Tacit's copy of the driver uses BSON ${ours}. Neither can write the ` +
      "other's values. Install one major version of mongodb for both: 6 with Mongoose 8, or 7 with Mongoose 9.",
  );
}

/** Version 6.20 was the first to show a collection's database, and to resume a change stream without repeats. */
function checkAge(client: MongoClient): void {
  if ('db' in client.db('admin').collection('any')) return;
  throw new TacitError(
    'INVALID_ARGUMENT',
    'This MongoClient is of a driver older than 6.20, which Tacit does not support. Update mongodb, and Mongoose to ' +
      '8.19 or later if the client comes from there.',
  );
}

/** Connects `client` if it is not, and asks the server what it is. `isPatient` keeps the driver's own time limit. */
export async function greet(client: MongoClient, isPatient: boolean): Promise<Deployment> {
  checkAge(client);
  const hello = await sayHello(client, isPatient);
  checkBson(hello);
  return deploymentOf(hello);
}

async function sayHello(client: MongoClient, isPatient: boolean): Promise<Document> {
  let timer: NodeJS.Timeout | undefined;
  let giveUp: (error: unknown) => void;
  const onSilence = ({ failure }: ServerHeartbeatFailedEvent): void => {
    timer ??= setTimeout(() => giveUp(failure), FIRST_CONTACT_MS);
  };
  const silence = new Promise<never>((_, reject) => (giveUp = reject));
  // A member that answers may still name others that cannot be reached; the driver's own limit covers that.
  const onFirstAnswer = (): void => {
    clearTimeout(timer);
    client.off('serverHeartbeatFailed', onSilence);
  };
  if (!isPatient) client.on('serverHeartbeatFailed', onSilence).once('serverHeartbeatSucceeded', onFirstAnswer);
  try {
    await Promise.race([client.connect(), silence]);
    return await client.db('admin').command({ hello: 1 }, { readPreference: 'primaryPreferred' });
  } catch (error) {
    const isRefused = (error as { code?: unknown }).code === 18;
    const remedy = isRefused
      ? "Check the URI's user name, password and authSource."
      : 'Check that the server is running and that the URI names it; `npx tacit dev` runs a local one.';
    const hosts = client.options.srvHost ?? client.options.hosts.join(', ');
    throw new TacitError('CONNECTION_FAILED', `Cannot connect to MongoDB at ${hosts}: ${messageOf(error)}. ${remedy}`, {
      cause: error,
    });
  } finally {
    client.off('serverHeartbeatSucceeded', onFirstAnswer);
    onFirstAnswer();
  }
}
