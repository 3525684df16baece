import { createHash } from 'node:crypto';
import { BSON } from 'mongodb';
import { isPlain } from '../codec/index.js';
import { checkName, TacitError } from '../errors/index.js';
import { encodePlainData, type PlainDataUse } from '../plain-data/index.js';

/** The options of `db.transaction` that let a request be repeated safely. */
export interface IdempotencyOptions {
  /** Names the request. Once a call with this key has committed, other calls get its result and run nothing. */
  idempotencyKey?: string;
  /** Plain data that describes the request. The same key with another fingerprint is `IDEMPOTENCY_MISMATCH`. */
  fingerprint?: unknown;
  /** How long the key and its result are kept. Default: 86,400,000, which is a day. */
  idempotencyTtlMS?: number;
}

// A decorator's options are checked before its method is known, so nothing can give these arguments their types.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type FromArguments<Value> = (this: any, ...args: any[]) => Value;

/** {@link IdempotencyOptions} for `@Transactional`. Each function gets the method's `this` and arguments. */
export interface MethodIdempotencyOptions {
  idempotencyKey?: FromArguments<string>;
  fingerprint?: FromArguments<unknown>;
  idempotencyTtlMS?: number;
}

/** A call's key options, checked. */
export interface KeySettings {
  readonly key: string;
  /** The fingerprint's digest, or null if there is no fingerprint. */
  readonly fingerprint: string | null;
  readonly ttlMS: number;
}

const DAY_MS = 86_400_000;
const MAX_TTL_MS = 36_500 * DAY_MS;
const FINGERPRINT: PlainDataUse = {
  name: 'fingerprint',
  harm: 'Tacit could not tell whether another call has the same',
  remedyForSize: 'Pass a hash of the request instead.',
};

const invalid = (message: string): TacitError => new TacitError('INVALID_ARGUMENT', message);

export function hasKeyOptions(options: unknown): boolean {
  if (typeof options !== 'object' || options === null) return false;
  return 'idempotencyKey' in options || 'fingerprint' in options || 'idempotencyTtlMS' in options;
}

/** Gives undefined if the call has no key. */
export function settingsOf({
  idempotencyKey,
  fingerprint,
  idempotencyTtlMS,
}: IdempotencyOptions): KeySettings | undefined {
  const ttlMS = checkTtl(idempotencyTtlMS);
  if (idempotencyKey !== undefined) {
    const key = checkName('The option idempotencyKey', idempotencyKey);
    return { key, fingerprint: fingerprint === undefined ? null : digestOf(fingerprint), ttlMS };
  }
  if (fingerprint === undefined) return undefined;
  throw invalid('A fingerprint guards an idempotencyKey, and this call has no key. Pass both, or neither.');
}

function checkTtl(ttlMS: unknown = DAY_MS): number {
  if (typeof ttlMS === 'number' && ttlMS > 0 && ttlMS <= MAX_TTL_MS) return Math.ceil(ttlMS);
  throw invalid('The option idempotencyTtlMS must be milliseconds above 0, and at most 100 years.');
}

/** Stored digests must keep matching, so a change here needs a new format version. */
function digestOf(fingerprint: unknown): string {
  const value = withSortedKeys(encodePlainData(fingerprint, FINGERPRINT));
  return createHash('sha256').update(BSON.serialize({ value })).digest('hex');
}

/** Two parses of one request may order their keys differently. */
function withSortedKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withSortedKeys);
  if (!isPlain(value)) return value;
  const keys = Object.keys(value).sort();
  return new Map(keys.map((key) => [key, withSortedKeys(value[key])]));
}

/** The manual form has no callback to skip and no result to store. */
export function assertNoKey(options: unknown): void {
  if (!hasKeyOptions(options)) return;
  throw invalid(
    'beginTransaction() takes no idempotency key. Use db.transaction(fn, { idempotencyKey }) or @Transactional.',
  );
}

/** Checks a decorator's key options, and gives its other options. */
export function checkKeyFunctions<Options extends MethodIdempotencyOptions>(
  options: Options,
): Omit<Options, keyof MethodIdempotencyOptions> {
  if (!hasKeyOptions(options)) return options;
  const { idempotencyKey, fingerprint, idempotencyTtlMS, ...others } = options;
  checkTtl(idempotencyTtlMS);
  if (typeof idempotencyKey === 'function' && (fingerprint === undefined || typeof fingerprint === 'function'))
    return others;
  if (idempotencyKey === undefined && fingerprint === undefined) return others;
  throw invalid(
    "On @Transactional, idempotencyKey and fingerprint are functions of the method's arguments, since a fixed key " +
      'would make all calls one. Write idempotencyKey: (request) => request.id.',
  );
}

/** The options for one call of a decorated method. A function that finds no key must not turn the protection off. */
export function optionsForCall<Options extends MethodIdempotencyOptions>(
  options: Options,
  self: unknown,
  args: unknown[],
): Omit<Options, keyof MethodIdempotencyOptions> & IdempotencyOptions {
  const { idempotencyKey, fingerprint } = options;
  if (idempotencyKey === undefined) return options as Omit<Options, keyof MethodIdempotencyOptions>;
  const key = checkName('What the function idempotencyKey returns', idempotencyKey.apply(self, args));
  return { ...options, idempotencyKey: key, fingerprint: fingerprint?.apply(self, args) };
}
