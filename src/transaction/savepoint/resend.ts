import { findCause, isDriverError } from '../../errors/index.js';
import { sleep } from '../../runtime/index.js';
import type { Attempt } from '../attempt/attempt.js';
import { endOnServer } from '../commit/clean-up.js';
import { abortThroughDriver } from '../commit/driver-internals.js';
import { hasLabel, TRANSIENT } from '../errors.js';
import type { TransactionRunner } from '../retry/runner.js';
import type { LogEntry } from './command-log.js';
import { cannotUndo, changedMeanwhile } from './errors.js';
import { digestOf } from './digest.js';

/** The first command whose result is not what the program was given. */
interface Difference {
  readonly position: number;
  readonly digest: string | undefined;
}

/** A result that is new in this many resends is taken to differ every time. */
const MAX_RESENDS = 4;
/** Long enough for the server's clock to move, so that a result that depends on the time shows itself. */
const CLOCK_TICK_MS = 2;

/**
 * MongoDB has no savepoints. This aborts the transaction on the server, begins it again, and sends `entries` once more.
 * The attempt is doomed unless every command gives what it gave before. Run it in the attempt's queue. Never rejects.
 */
export async function restartWith(
  tx: TransactionRunner,
  attempt: Attempt,
  entries: readonly LogEntry[],
  cause: unknown,
): Promise<void> {
  const conflict = (error: unknown): void => attempt.doom(error, { reason: 'transient', error });
  try {
    let last: Difference | undefined;
    for (let resends = 1; ; resends++) {
      const difference = await resend(tx, attempt, entries);
      for (const close of attempt.commandLog.closers) await close();
      if (difference === undefined) return;
      const { operation } = entries[difference.position] as LogEntry;
      const isStable = difference.position === last?.position && difference.digest === last.digest;
      if (isStable || (await isSteadyRead(entries, difference))) return conflict(changedMeanwhile(operation));
      if (resends === MAX_RESENDS) {
        const why =
          `an earlier ${operation} gives another result each time that it is sent, as with $currentDate, $rand or ` +
          '$sample. Make such values in the program, or move that call after the scope';
        return attempt.doom(cannotUndo(why, cause));
      }
      last = difference;
      await sleep(CLOCK_TICK_MS);
    }
  } catch (error) {
    attempt.commandLog.closers.clear();
    const failure = findCause(error, (inner) => isDriverError(inner, 'MongoError'));
    if (failure === undefined) return attempt.doom(error);
    // An answer may have been lost, and the driver sends no abort after a lost first command.
    attempt.traffic.noteLost();
    conflict(hasLabel(failure, TRANSIENT) ? failure : changedMeanwhile('command', error));
  }
}

async function resend(
  tx: TransactionRunner,
  attempt: Attempt,
  entries: readonly LogEntry[],
): Promise<Difference | undefined> {
  const { session, traffic } = attempt;
  const hasEnded = (await abortThroughDriver(session, { w: 1 })) || traffic.hasServerError;
  // The first command of the new transaction would end the old transaction too, but there may be no such command.
  if (!hasEnded && entries.length === 0) await endOnServer(tx.connection.client, session);
  tx.startOnServer(session);
  traffic.noteRestart();
  for (const [position, entry] of entries.entries()) {
    if (attempt.isClosed) break;
    const digest = digestOf(await entry.resend())?.hash;
    traffic.noteReply();
    if (digest !== entry.resultDigest) return { position, digest };
  }
  return undefined;
}

/** Whether a read that no write of the transaction can affect gives one result twice. Then another writer is the cause. */
async function isSteadyRead(entries: readonly LogEntry[], { position, digest }: Difference): Promise<boolean> {
  const entry = entries[position] as LogEntry;
  const mayJoin = entry.operation === 'aggregate' || entry.collection === undefined;
  const affects = ({ isRead, collection = entry.collection }: LogEntry): boolean =>
    !isRead && (mayJoin || collection === entry.collection);
  if (!entry.isRead || entry.operation === 'getMore' || entries.slice(0, position).some(affects)) return false;
  return digestOf(await entry.resend())?.hash === digest;
}
