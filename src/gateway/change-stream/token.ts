import type { Document } from 'mongodb';
import { isServerError, TacitError } from '../../errors/index.js';
import { TokenCodec } from '../../transaction/index.js';

/** ChangeStreamHistoryLost, at a resume, and CappedPositionLost, for an open cursor that the oplog has overtaken. */
const HISTORY_LOST: readonly unknown[] = [286, 136];

const codec = new TokenCodec(8);

function refused(why: string, cause?: unknown): TacitError {
  return new TacitError(
    'INVALID_TOKEN',
    `The resume token ${why}. Pass the unchanged resumeToken of an event of the same collection, or none.`,
    { cause },
  );
}

/** The server's token with a checksum, since a token that was cut short could name another event. */
export function encodeResumeToken(token: Document): string {
  return codec.encode(token);
}

/** Takes one of ours, or the driver's own. */
export function decodeResumeToken(token: unknown): Document {
  if (typeof token === 'string') {
    const decoded = codec.decode(token);
    if (decoded !== undefined) return decoded;
  } else if (typeof (token as Document | null)?._data === 'string') {
    return token as Document;
  }
  throw refused('is damaged, or is not one');
}

/** What the caller gets for an error that ends a change stream. */
export function explainStreamError(error: unknown): unknown {
  if (!isServerError(error)) return error;
  if (HISTORY_LOST.includes(error.code)) {
    return new TacitError(
      'HISTORY_LOST',
      "The change stream cannot go on: its position is no longer in the server's oplog, so changes have been missed. " +
        'Start a new watch() with no token and read the collection afresh. A larger oplog allows longer pauses.',
      { cause: error },
    );
  }
  // The server has a dozen codes for a token that it cannot use.
  const isAboutToken = /resume ?token|keystring|hex string|invalid advance|invalidate notification/i.test(
    error.message,
  );
  if (!isAboutToken) return error;
  return refused(
    "was refused by the server: it is from elsewhere, or is an invalidate event's and needs startAfter",
    error,
  );
}
