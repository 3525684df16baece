import { types } from 'node:util';
import { ObjectId } from 'mongodb';
import { checkOptionNames } from '../errors/index.js';
import { checkDatabaseName } from '../gateway/index.js';
import { invalidArgument } from '../query/index.js';
import { LONGEST_TIMER_MS } from './alarm.js';
import type { ConsumeOptions, PublishOptions } from './types.js';

export type Settings = Readonly<Required<Omit<ConsumeOptions, 'databases'>> & Pick<ConsumeOptions, 'databases'>>;

const DEFAULTS: Settings = {
  transactional: false,
  concurrency: 1,
  maxAttempts: 10,
  backoffMS: 1_000,
  timeoutMS: Infinity,
  leaseMS: 30_000,
  pollIntervalMS: 1_000,
  retentionMS: 86_400_000,
};
const NAMES = new Set([...Object.keys(DEFAULTS), 'databases']);
const PUBLISH_NAMES = new Set(['delayMS', 'at']);
const LONGEST_BACKOFF_MS = 3_600_000;
const CENTURY_MS = 100 * 365 * 86_400_000;
const TOPIC = /^\P{Surrogate}{1,255}$/u;

export function checkWhole(name: string, value: unknown, least: number, most: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
  throw invalidArgument(`The option ${name} must be a whole number from ${least} to ${most}.`);
}

export function checkTopic(topic: unknown): string {
  if (typeof topic === 'string' && TOPIC.test(topic)) return topic;
  throw invalidArgument("A topic must be a string of 1 to 255 characters, such as 'order.placed'.");
}

export function checkId(id: unknown): ObjectId {
  if (typeof id === 'string' && /^[0-9a-f]{24}$/.test(id)) return ObjectId.createFromHexString(id);
  throw invalidArgument("This is not a message's id. Pass the string that publish() or parked() gave.");
}

export function settingsOf(options: ConsumeOptions): Settings {
  checkOptionNames('consume', options, NAMES);
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const settings: Settings = { ...DEFAULTS, ...Object.fromEntries(given) };
  if (typeof settings.transactional !== 'boolean')
    throw invalidArgument('The option transactional must be true or false.');
  checkWhole('concurrency', settings.concurrency, 1, 10_000);
  if (settings.maxAttempts !== Infinity) checkWhole('maxAttempts', settings.maxAttempts, 1, Number.MAX_SAFE_INTEGER);
  if (typeof settings.backoffMS !== 'function') checkWhole('backoffMS', settings.backoffMS, 0, LONGEST_BACKOFF_MS);
  if (settings.timeoutMS !== Infinity) checkWhole('timeoutMS', settings.timeoutMS, 1, LONGEST_TIMER_MS);
  checkWhole('leaseMS', settings.leaseMS, 100, LONGEST_TIMER_MS);
  checkWhole('pollIntervalMS', settings.pollIntervalMS, 1, LONGEST_TIMER_MS);
  checkWhole('retentionMS', settings.retentionMS, 0, CENTURY_MS);
  // `databases: undefined` is refused, since a list that is missing must not fall through to the default database.
  return 'databases' in options ? { ...settings, databases: checkDatabases(options.databases) } : settings;
}

function checkDatabases(names: unknown): string[] {
  if (Array.isArray(names) && names.length > 0) return [...new Set(Array.from(names, checkDatabaseName))];
  throw invalidArgument('The option databases must be an array of one or more names, or be left out.');
}

/** When a message is due: a time, a delay in milliseconds, or undefined for at once. */
export function scheduleOf(options: PublishOptions | undefined): Date | number | undefined {
  if (options === undefined) return undefined;
  if (types.isDate(options)) throw invalidArgument('The options of publish must be an object. Write { at: date }.');
  checkOptionNames('publish', options, PUBLISH_NAMES);
  const { delayMS, at } = options;
  if (at === undefined) {
    if (delayMS === undefined || delayMS === 0) return undefined;
    if (typeof delayMS === 'number' && delayMS > 0 && delayMS <= CENTURY_MS) return delayMS;
    throw invalidArgument(
      'The option delayMS must be milliseconds, from 0 up to a century. For a time that may have passed, use at.',
    );
  }
  if (delayMS !== undefined) throw invalidArgument('publish takes delayMS or at. Leave one out.');
  if (types.isDate(at) && !Number.isNaN(at.getTime())) return new Date(at);
  throw invalidArgument('The option at must be a valid Date.');
}

/** The pause after a failed attempt. If the user's function fails, that is reported and the default applies. */
export function pauseAfter(
  backoff: Settings['backoffMS'],
  attempt: number,
  error: unknown,
  report: (error: unknown) => void,
): number {
  if (typeof backoff === 'number') {
    // Partly random, so that messages that failed together do not come back together.
    return Math.min(backoff * 2 ** Math.min(attempt - 1, 32), LONGEST_BACKOFF_MS) * (1 + Math.random() / 4);
  }
  try {
    const pause: unknown = backoff(attempt, error);
    if (typeof pause === 'number' && pause >= 0 && pause <= CENTURY_MS) return pause;
    throw invalidArgument('The function backoffMS must return milliseconds, from 0 up.');
  } catch (failure) {
    report(failure);
    return pauseAfter(DEFAULTS.backoffMS, attempt, error, report);
  }
}
