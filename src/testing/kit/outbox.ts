import { AssertionError } from 'node:assert';
import type { Database } from '../../database/index.js';
import { checkOptionNames, TacitError } from '../../errors/index.js';
import { connectionSourceOf, ownConnection } from '../../gateway/index.js';
import { advance, outboxIn, statsOf } from '../../outbox/index.js';
import { now, sleep } from '../../runtime/index.js';

/** The options of the kit's `waitForOutbox`. */
export interface WaitForOutboxOptions {
  /** Default: 10,000. */
  timeoutMS?: number;
  /** Makes the messages whose `delayMS` or `at` has not come due at once, and waits for them too. Default: false. */
  delayed?: boolean;
}

const OPTION_NAMES = new Set(['timeoutMS', 'delayed']);
const POLL_MS = 10;

export async function waitForOutbox(
  db: Database,
  databases: () => readonly string[],
  options: WaitForOutboxOptions,
): Promise<void> {
  checkOptionNames('waitForOutbox', options, OPTION_NAMES);
  const { timeoutMS = 10_000, delayed = false } = options;
  if (typeof timeoutMS !== 'number' || !(timeoutMS >= 0) || typeof delayed !== 'boolean') {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'waitForOutbox takes milliseconds as timeoutMS, and true or false as delayed.',
    );
  }
  const connection = ownConnection(connectionSourceOf(db));
  const targets = (): ReturnType<typeof outboxIn>[] =>
    databases().map((name) => outboxIn(connection.databaseRef(name)));
  const deadline = now() + timeoutMS;
  // A message that a handler publishes may slip past one look, while its parent is acknowledged.
  for (let emptyLooks = 0; emptyLooks < 2;) {
    if (delayed) await Promise.all(targets().map(advance));
    const stats = (await Promise.all(targets().map(statsOf))).flat();
    if (stats.some(({ parked }) => parked > 0)) throw await parkedFailure(db, databases());
    const busy = stats.filter(({ backlog, scheduled }) => backlog + (delayed ? scheduled : 0) > 0);
    emptyLooks = busy.length === 0 ? emptyLooks + 1 : 0;
    if (busy.length === 0) continue;
    if (now() >= deadline) {
      const left = busy.map(({ topic, backlog }) => `${backlog} of "${topic}"`).join(', ');
      const remedy = 'Check that each topic has a worker, and that its handler ends without an error.';
      throw new AssertionError({
        message: `After ${timeoutMS} ms these messages are not delivered: ${left}. ${remedy}`,
      });
    }
    await sleep(POLL_MS);
  }
}

async function parkedFailure(db: Database, databases: readonly string[]): Promise<AssertionError> {
  const parked = await Promise.all(
    databases.map((database) => db.within({ database }, () => db.outbox.parked({ limit: 5 }))),
  );
  const lines = parked.flat().map(({ topic, error }) => `\n  "${topic}": ${error}`);
  return new AssertionError({ message: `These messages are parked, and will not be delivered:${lines.join('')}` });
}
