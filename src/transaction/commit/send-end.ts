import type { ClientSession, WriteConcernSettings } from 'mongodb';

interface Internals {
  readonly transaction?: { readonly options?: { writeConcern?: WriteConcernSettings } };
}

/**
 * Commits or aborts with the write concern that was asked for, or with `instead`. The driver would add a `wtimeout` of
 * ten seconds, which MongoDB's specification allows only on a repeated commit. It builds the first command before its
 * first `await`, and a repeat from the same object.
 */
export function sendEnd(
  session: ClientSession,
  operation: 'commitTransaction' | 'abortTransaction',
  instead?: WriteConcernSettings,
): Promise<void> {
  const options = (session as Internals).transaction?.options;
  if (options !== undefined && instead !== undefined) options.writeConcern = { ...instead };
  const concern = options?.writeConcern;
  if (concern === undefined || concern.wtimeoutMS !== undefined || !session.inTransaction())
    return session[operation]();
  concern.wtimeoutMS = undefined;
  try {
    return session[operation]();
  } finally {
    delete concern.wtimeoutMS;
  }
}
