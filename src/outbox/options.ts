import { ObjectId } from 'mongodb';
import { checkOptionNames } from '../errors/index.js';
import { invalidArgument } from '../query/index.js';
import type { ConsumeOptions } from './types.js';

export type Settings = Readonly<Required<ConsumeOptions>>;

const DEFAULTS: Settings = {
  transactional: false,
  concurrency: 1,
  maxAttempts: 10,
  backoffMS: 1_000,
  leaseMS: 30_000,
  pollIntervalMS: 1_000,
  retentionMS: 86_400_000,
};
const NAMES = new Set(Object.keys(DEFAULTS));
const LONGEST_TIMER_MS = 2 ** 31 - 1;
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
  checkWhole('leaseMS', settings.leaseMS, 100, LONGEST_TIMER_MS);
  checkWhole('pollIntervalMS', settings.pollIntervalMS, 1, LONGEST_TIMER_MS);
  checkWhole('retentionMS', settings.retentionMS, 0, CENTURY_MS);
  return settings;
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
