import { TacitError } from '../../errors/index.js';
import type { EntitySchema } from '../../schema/index.js';

const FIX =
  'Load it inside the callback, with no cache that outlives an attempt, or pass it in the option using: [instance], ' +
  'which resets it for each attempt.';

export function unsafeRetry(schema: EntitySchema, what: string): TacitError {
  return new TacitError(
    'UNSAFE_RETRY',
    `A ${schema.name} from outside this attempt ${what}, so nothing is stored. ${FIX}`,
  );
}

export function differsOnRetry(schema: EntitySchema, property: string): TacitError {
  return unsafeRetry(
    schema,
    `has another value of "${property}" in this attempt than in an earlier one, as when an edit runs twice`,
  );
}

export function notYetCompared(schema: EntitySchema): TacitError {
  return unsafeRetry(schema, 'was first saved in a retry, and earlier attempts may have edited it too');
}

export function skippedOnRetry(schema: EntitySchema, property: string): TacitError {
  return unsafeRetry(
    schema,
    `had "${property}" saved by an earlier attempt but not by this one, which still saw the edit`,
  );
}
