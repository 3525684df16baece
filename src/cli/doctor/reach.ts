import type { MongoClient } from 'mongodb';
import { isServerError, messageOf } from '../../errors/index.js';
import { type Finding, type Hello, problem } from './finding.js';

const AUTHENTICATION_FAILED: readonly unknown[] = [18, 8000];

/** Finds a server that takes transactions, or says what is in the way. */
export async function checkReach(client: MongoClient): Promise<{ hello: Hello } | Finding> {
  // When the driver selects no server, what each one told its monitor is all there is to go on.
  const answers = new Map<string, Hello>();
  const silences = new Map<string, string>();
  client.on('serverHeartbeatSucceeded', ({ connectionId, reply }) => answers.set(connectionId, reply));
  client.on('serverHeartbeatFailed', ({ connectionId, failure }) => silences.set(connectionId, failure.message));
  const seeds = client.options.srvHost ?? client.options.hosts.join(', ');
  try {
    await client.connect();
    const hello: Hello = await client.db('admin').command({ hello: 1 }, { readPreference: 'primary' });
    return unfit(hello, seeds) ?? (hello.isWritablePrimary === true ? { hello } : notPrimary(hello, seeds));
  } catch (error) {
    if (isServerError(error) && AUTHENTICATION_FAILED.includes(error.code)) {
      return problem(
        `${seeds} refused the login.`,
        "Check the URI's user name, password and authSource. Percent-encode : / ? # [ ] @ in the password.",
      );
    }
    if (/wire version/.test(messageOf(error))) {
      return problem(`The server and the driver do not match: ${messageOf(error)}.`, 'Upgrade the older of the two.');
    }
    return (
      fromHeartbeats(client, answers, silences) ?? unreachable(seeds, [...silences.values()][0] ?? messageOf(error))
    );
  }
}

function unreachable(address: string, reason: string): Finding {
  return problem(
    `Cannot reach ${address}: ${reason}.`,
    "Check that the server is running, the URI's host, port and tls option, and any firewall or IP access list. " +
      '`tacit dev` runs a local server.',
  );
}

function unfit({ setName, isreplicaset, msg, serviceId }: Hello, address: string): Finding | undefined {
  if (setName !== undefined || msg === 'isdbgrid' || serviceId !== undefined) return undefined;
  if (isreplicaset === true) {
    return problem(
      `${address} was started for a replica set that has not been initiated, or that it has been removed from.`,
      'Connect to it with mongosh, and run rs.initiate() once; or rs.add() it on the primary of an existing set.',
    );
  }
  return problem(
    `${address} is a standalone server, and transactions need a replica set. One member is enough.`,
    'Restart mongod with --replSet rs0, and run rs.initiate() once in mongosh. `tacit dev` runs a local replica set.',
  );
}

function notPrimary({ setName = '', primary }: Hello, address: string): Finding {
  if (primary === undefined) return noPrimary(setName, []);
  return problem(
    `${address} is not the primary, which is ${primary}.`,
    `Remove directConnection=true from the URI, and add replicaSet=${setName}.`,
  );
}

function noPrimary(setName: string, silent: readonly string[]): Finding {
  return problem(
    `The replica set "${setName}" has no primary${silent.length === 0 ? '' : `, and no answer came from ${silent.join(', ')}`}.`,
    'A primary needs a majority of the voting members: start those that are down. rs.status() shows their state.',
  );
}

function fromHeartbeats(
  client: MongoClient,
  answers: ReadonlyMap<string, Hello>,
  silences: ReadonlyMap<string, string>,
): Finding | undefined {
  const heard = [...answers];
  const member =
    heard.find(([, hello]) => hello.primary !== undefined) ?? heard.find(([, hello]) => hello.setName !== undefined);
  if (member === undefined) return heard[0] && unfit(heard[0][1], heard[0][0]);

  const [address, { setName = '', primary }] = member;
  const { replicaSet } = client.options;
  if (replicaSet !== undefined && replicaSet !== setName) {
    return problem(
      `The URI asks for the replica set "${replicaSet}", but ${address} is in "${setName}".`,
      `Write replicaSet=${setName}, or name the other set's hosts.`,
    );
  }
  if (primary === undefined) return noPrimary(setName, [...silences.keys()]);
  if (answers.has(primary)) return undefined;
  return problem(
    `${address} names ${primary} as its primary, which cannot be reached from here.`,
    'Configure the members with addresses that clients can reach. For one member in a container, add ' +
      'directConnection=true to the URI.',
  );
}
