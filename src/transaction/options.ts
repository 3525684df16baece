import {
  type MongoClient,
  ReadConcern,
  type ReadConcernLike,
  ReadPreference,
  type ReadPreferenceLike,
  WriteConcern,
  type WriteConcernSettings,
} from 'mongodb';
import { checkOptionNames, TacitError } from '../errors/index.js';

const PROPAGATIONS = ['required', 'requires_new', 'nested', 'mandatory', 'supports', 'not_supported', 'never'] as const;

/** What a scope does about a transaction that is already open around it. */
export type Propagation = (typeof PROPAGATIONS)[number];

/** The options that a connection or a session can set for all its transactions. */
export interface TransactionDefaults {
  /** How many times the callback may run again after a transient error. Default: no cap within `timeoutMS`. */
  retries?: number;
  /** How many times a commit with an unknown result is repeated. Default: no cap within `timeoutMS`. */
  commitRetries?: number;
  /** The time for all attempts together. Default: 120,000. */
  timeoutMS?: number;
  /** Called before each retry, with the error and the number of the attempt that was rolled back. */
  onRetry?: (error: unknown, attempt: number) => unknown;
  /** `local`, `majority` or `snapshot`. Any other level is `NOT_ALLOWED_IN_TRANSACTION`. */
  readConcern?: ReadConcernLike;
  /** The commit's write concern. Only `w: 'majority'` survives a failover. `w: 0` is refused. Default: the client's. */
  writeConcern?: WriteConcernSettings;
  /** MongoDB reads only from the primary in a transaction, so any other preference fails at the first read. */
  readPreference?: ReadPreferenceLike;
  /** How long the server may spend on one commit command. */
  maxCommitTimeMS?: number;
}

/**
 * The options of `transaction`, `beginTransaction` and `@Transactional`. An option that is left out comes from the
 * session's defaults, then from the connection's. An unknown option or a bad value is `INVALID_ARGUMENT`.
 *
 * @example
 * ```ts
 * await DB.transaction(
 *   async () => {
 *     account.balance -= 10;
 *     await account.save();
 *   },
 *   { using: [account], timeoutMS: 5_000, writeConcern: { w: 'majority' } },
 * );
 * ```
 */
export interface TransactionOptions extends TransactionDefaults {
  /** Default: `required`, which joins an open transaction or starts one. */
  propagation?: Propagation;
  /** Rolls the transaction back when aborted, unless its commit has been sent. */
  signal?: AbortSignal;
  /** Instances from before the transaction that it edits. Each attempt starts with them reset and refreshed. */
  using?: readonly object[];
}

/** A transaction's options, with every default applied. */
export interface Settings {
  readonly retries: number;
  readonly commitRetries: number;
  readonly timeoutMS: number;
  readonly onRetry: TransactionDefaults['onRetry'];
  readonly signal: AbortSignal | undefined;
  readonly readConcern: ReadConcern | undefined;
  readonly writeConcern: WriteConcern | undefined;
  readonly readPreference: ReadPreference;
  readonly maxCommitTimeMS: number | undefined;
}

const DEFAULT_TIMEOUT_MS = 120_000;
const COUNTS = ['retries', 'commitRetries'] as const;
const DURATIONS = ['timeoutMS', 'maxCommitTimeMS'] as const;
const DEFAULT_NAMES = new Set([...COUNTS, ...DURATIONS, 'onRetry', 'readConcern', 'writeConcern', 'readPreference']);
const OPTION_NAMES = new Set([...DEFAULT_NAMES, 'propagation', 'signal', 'using']);
/** From the weakest to the strongest. */
const READ_LEVELS = ['local', 'majority', 'snapshot'];

function invalid(name: string, wanted: string): TacitError {
  return new TacitError('INVALID_ARGUMENT', `The transaction option ${name} must be ${wanted}.`);
}

function checkValues(options: TransactionDefaults): void {
  for (const name of COUNTS) {
    const value = options[name];
    if (value === undefined || value === Infinity || (Number.isInteger(value) && value >= 0)) continue;
    throw invalid(name, 'a whole number from 0 up');
  }
  for (const name of DURATIONS) {
    const value = options[name];
    if (value !== undefined && !(typeof value === 'number' && value > 0)) throw invalid(name, 'milliseconds above 0');
  }
  if (options.onRetry !== undefined && typeof options.onRetry !== 'function') throw invalid('onRetry', 'a function');
  if (options.writeConcern !== undefined && typeof options.writeConcern !== 'object') {
    throw invalid('writeConcern', "an object, such as { w: 'majority' }");
  }
}

export function checkDefaults(name: string, defaults: TransactionDefaults): void {
  checkOptionNames(name, defaults, DEFAULT_NAMES);
  checkValues(defaults);
}

export function checkOptions(options: TransactionOptions): void {
  checkOptionNames('A transaction', options, OPTION_NAMES);
  checkValues(options);
  const { propagation, signal, using } = options;
  if (propagation !== undefined && !PROPAGATIONS.includes(propagation)) {
    throw invalid('propagation', `one of ${PROPAGATIONS.join(', ')}`);
  }
  if (signal !== undefined && typeof signal.addEventListener !== 'function') throw invalid('signal', 'an AbortSignal');
  if (using !== undefined && !Array.isArray(using)) throw invalid('using', 'an array of instances');
}

function readConcernOf(readConcern: ReadConcernLike | undefined): ReadConcern | undefined {
  const concern = readConcern && ReadConcern.fromOptions({ readConcern });
  if (concern === undefined || READ_LEVELS.includes(concern.level)) return concern;
  throw new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    `MongoDB cannot run a transaction at read concern "${concern.level}". ` +
      `Give the transaction a readConcern of ${READ_LEVELS.join(', ')}, or read outside it.`,
  );
}

export function resolveSettings(
  options: TransactionOptions,
  session: TransactionDefaults | undefined,
  connection: TransactionDefaults | undefined,
  client: MongoClient,
): Settings {
  const chosen = <Name extends keyof TransactionDefaults>(name: Name): TransactionDefaults[Name] =>
    options[name] ?? session?.[name] ?? connection?.[name];
  const writeConcern = WriteConcern.fromOptions({ writeConcern: chosen('writeConcern') }) ?? client.writeConcern;
  if (writeConcern?.w === 0) {
    throw new TacitError(
      'UNACKNOWLEDGED_WRITE_CONCERN',
      'Transactions do not support unacknowledged write concern, since nobody would know whether they committed. ' +
        "Give the transaction a writeConcern such as { w: 'majority' }.",
    );
  }
  return {
    retries: chosen('retries') ?? Infinity,
    commitRetries: chosen('commitRetries') ?? Infinity,
    timeoutMS: chosen('timeoutMS') ?? DEFAULT_TIMEOUT_MS,
    onRetry: chosen('onRetry'),
    signal: options.signal,
    readConcern: readConcernOf(chosen('readConcern') ?? client.readConcern),
    writeConcern,
    // Never the client's: a transaction can read from the primary only.
    readPreference: ReadPreference.fromOptions({ readPreference: chosen('readPreference') }) ?? ReadPreference.primary,
    maxCommitTimeMS: chosen('maxCommitTimeMS'),
  };
}

function satisfies(given: WriteConcern | undefined, asked: WriteConcern): boolean {
  const journaled = given?.journal ?? given?.w === 'majority';
  if (asked.journal === true && !journaled) return false;
  const { w } = asked;
  if (w === undefined || w === given?.w) return true;
  return typeof w === 'number' && w <= (typeof given?.w === 'number' ? given.w : 1);
}

/** A joining scope cannot change the transaction's concerns, so it must not count on stronger ones. */
export function checkJoin(options: TransactionOptions, settings: Settings): void {
  const read = readConcernOf(options.readConcern)?.level;
  const level = settings.readConcern?.level ?? 'local';
  if (read !== undefined && READ_LEVELS.indexOf(read) > READ_LEVELS.indexOf(level)) {
    throw weaker(`read concern "${read}"`, `"${level}"`);
  }
  const write = WriteConcern.fromOptions({ writeConcern: options.writeConcern });
  if (write !== undefined && !satisfies(settings.writeConcern, write)) {
    const given = settings.writeConcern ? JSON.stringify(settings.writeConcern) : "the server's default";
    throw weaker(`write concern ${JSON.stringify(write)}`, given);
  }
}

function weaker(asked: string, given: string): TacitError {
  return new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    `This scope asks for ${asked}, but the transaction that it would join has ${given}. ` +
      "Set the stronger concern on the outermost transaction, or use propagation: 'requires_new'.",
  );
}
