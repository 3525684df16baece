import type { ClientSession, WriteConcernSettings } from 'mongodb';

interface Internals {
  readonly transaction?: { readonly options?: { readonly writeConcern?: WriteConcernSettings } };
}

/**
 * Commits or aborts with the write concern that was asked for. The driver would add a `wtimeout` of ten seconds, which
 * MongoDB's specification allows only on a repeated commit. It builds the first command before its first `await`.
 */
export function sendEnd(session: ClientSession, operation: 'commitTransaction' | 'abortTransaction'): Promise<void> {
  const concern = (session as Internals).transaction?.options?.writeConcern;
  if (concern === undefined || concern.wtimeoutMS !== undefined || !session.inTransaction())
    return session[operation]();
  concern.wtimeoutMS = undefined;
  try {
    return session[operation]();
  } finally {
    delete concern.wtimeoutMS;
  }
}
