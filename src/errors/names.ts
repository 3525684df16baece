import { TacitError } from './tacit-error.js';

const MAX_NAME_BYTES = 1_024;

/** Refuses what cannot serve as a stored name. BSON would turn any two lone surrogates into the same character. */
export function checkName(what: string, name: unknown): string {
  const isSound = typeof name === 'string' && name !== '' && !/\p{Surrogate}/u.test(name);
  if (isSound && Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  const got = typeof name !== 'string' ? (name === null ? 'null' : typeof name) : `${name.length} characters`;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `${what} must be well-formed text of 1 to ${MAX_NAME_BYTES} bytes, and got ${got}. Turn an id into a string, ` +
      'and hash a longer text.',
  );
}
