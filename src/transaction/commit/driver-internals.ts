import type { ClientSession, WriteConcernSettings } from 'mongodb';

// All that the transaction layer takes from the driver's internals. Each use has a safe fallback and a test.

type Unpin = (this: unknown, options?: { force?: boolean }) => void;

interface Internals {
  readonly transaction?: { readonly options?: { writeConcern?: WriteConcernSettings } };
  unpin?: Unpin;
}

/**
 * The driver would add a `wtimeout` of ten seconds, which MongoDB's specification allows only on a repeated commit.
 * The driver builds the first command before its first `await`, and builds a repeat from the same object.
 */
function withGivenWriteConcern(session: ClientSession, send: () => Promise<void>): Promise<void> {
  const concern = (session as Internals).transaction?.options?.writeConcern;
  if (concern === undefined || concern.wtimeoutMS !== undefined || !session.inTransaction()) return send();
  concern.wtimeoutMS = undefined;
  try {
    return send();
  } finally {
    delete concern.wtimeoutMS;
  }
}

export function commitThroughDriver(session: ClientSession): Promise<void> {
  return withGivenWriteConcern(session, () => session.commitTransaction());
}

/**
 * Gives false if the first abort failed. The driver hides that failure, but reads the option `throwTimeout` then and
 * only then.
 */
export async function abortThroughDriver(session: ClientSession, concern?: WriteConcernSettings): Promise<boolean> {
  const options = (session as Internals).transaction?.options;
  if (options !== undefined && concern !== undefined) options.writeConcern = { ...concern };
  let succeeded = true;
  const probe = {
    get throwTimeout(): boolean {
      return (succeeded = false);
    },
  };
  await withGivenWriteConcern(session, () => session.abortTransaction(probe as object));
  return succeeded;
}

/**
 * After a lost reply the driver sends the commit once more, and reports only the second error, though the first commit
 * may have succeeded. The one trace of the second commit is that the driver unpins the session by force before it.
 */
export function watchForRepeat(session: ClientSession): () => boolean {
  const { unpin } = Object.getPrototypeOf(session) as Internals;
  if (unpin === undefined) return () => true;
  let wasRepeated = false;
  (session as Internals).unpin = (options) => {
    wasRepeated ||= options?.force === true;
    unpin.call(session, options);
  };
  return () => wasRepeated;
}

/** Behind a load balancer the driver keeps a transaction's connection after the commit, until the session's next use. */
export function freePinnedConnection(session: ClientSession): void {
  if (session.loadBalanced) (Object.getPrototypeOf(session) as Internals).unpin?.call(session);
}
