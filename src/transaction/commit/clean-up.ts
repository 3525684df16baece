import type { ClientSession, Document, MongoClient } from 'mongodb';
import { isServerError } from '../../errors/index.js';
import { clearTimeout, now, setTimeout, sleep } from '../../runtime/index.js';
import { backoffMS } from '../retry/backoff.js';
import { isNoSuchTransaction, wasNeverSent } from './answers.js';
import { freePinnedConnection } from './driver-internals.js';

// Ends a transaction on the server where the driver cannot. The server would keep the locks for a minute.

/** Marks these commands in the server's log and in command monitoring. */
export const CLEAN_UP_COMMENT = 'tacit-odm clean-up';
const TRANSACTION_COMMITTED = 256;
/** After this long, a server with default settings has ended the transaction by itself. */
const GIVE_UP_MS = 60_000;
/** When everything is slow, the server is overloaded, and a kill for every transaction would only add to the load. */
const MAX_KILLS_IN_FLIGHT = 8;
const KILL_DEFERRAL_MS = 250;
const killsInFlight = new WeakMap<MongoClient, number>();

/** The driver adds `apiStrict` to every command of a strict client, and `killSessions` is not in the stable API. */
function withoutStrictApi(this: Document): Document {
  const { apiStrict, toBSON, ...command } = this;
  return command;
}

/** Interrupts the session's command in flight and rolls its transaction back. Gives false on failure. */
export async function killSession(client: MongoClient, session: ClientSession): Promise<boolean> {
  const command: Document = { killSessions: [session.id], comment: CLEAN_UP_COMMENT };
  if (client.options.serverApi?.strict === true) command.toBSON = withoutStrictApi;
  const deadline = now() + GIVE_UP_MS;
  for (let repeat = 0; ; repeat++) {
    try {
      await client.db('admin').command(command);
      return true;
    } catch (error) {
      if (!wasNeverSent(error) || now() > deadline) return false;
      await sleep(backoffMS(repeat), { ref: false });
    }
  }
}

/**
 * Sends an abort after the driver has taken the transaction to be over, and tells what the answer shows. The driver
 * still gives the command the transaction's number.
 */
export async function abortAgain(
  client: MongoClient,
  session: ClientSession,
): Promise<'aborted' | 'committed' | 'unknown'> {
  const writeConcern = { w: 'majority', wtimeout: 10_000 };
  try {
    await client.db('admin').command({ abortTransaction: 1, writeConcern, comment: CLEAN_UP_COMMENT }, { session });
    return 'aborted';
  } catch (error) {
    if (isNoSuchTransaction(error)) return 'aborted';
    return isServerError(error) && error.code === TRANSACTION_COMMITTED ? 'committed' : 'unknown';
  } finally {
    freePinnedConnection(session);
  }
}

/** Waits for `work`, which uses the session. If the work takes longer than `patienceMS`, the session is killed. */
export async function killIfSlow<Result>(
  client: MongoClient,
  session: ClientSession,
  work: Promise<Result>,
  patienceMS: number,
): Promise<Result> {
  let killing: Promise<boolean> | undefined;
  const kill = (): void => {
    const inFlight = killsInFlight.get(client) ?? 0;
    if (inFlight >= MAX_KILLS_IN_FLIGHT) return void (timer = setTimeout(kill, KILL_DEFERRAL_MS));
    killsInFlight.set(client, inFlight + 1);
    killing = killSession(client, session).finally(() =>
      killsInFlight.set(client, (killsInFlight.get(client) ?? 1) - 1),
    );
  };
  let timer = setTimeout(kill, patienceMS);
  try {
    return await work;
  } finally {
    clearTimeout(timer);
    // A kill that came later would hit the session's next transaction.
    if (killing !== undefined) await killing;
  }
}

/** Ends whatever transaction the server still has on a quiet session. Gives false if that is not confirmed. */
export async function endOnServer(client: MongoClient, session: ClientSession): Promise<boolean> {
  return (await killSession(client, session)) || (await abortAgain(client, session)) !== 'unknown';
}
