import type { Bound, FieldRules, StandardResult, Validator } from '../../schema/index.js';
import { compareNumeric, type Numeric } from '../types/numbers.js';
import type { Rule } from '../types/type-codec.js';
import type { Validation } from './validation.js';
import type { Walk } from './walk.js';
import { isDate, isList, isMap } from '../values.js';

const NOT_VALID = 'is not valid';

function compare(value: unknown, bound: Bound): number {
  return isDate(bound) ? (value as Date).getTime() - bound.getTime() : compareNumeric(value as Numeric, bound);
}

function show(bound: Bound): string {
  return isDate(bound) ? bound.toISOString() : String(bound);
}

/** The rules for each scalar in a field. */
export function itemRuleOf({ enum: allowed, min, max, match }: FieldRules): Rule | undefined {
  if ((allowed ?? min ?? max ?? match) === undefined) return undefined;
  const members = allowed && new Set(allowed);
  return (value, walk) => {
    if (!walk.rules) return;
    if (members?.has(value) === false) walk.fail(`must be one of: ${[...members].map(String).join(', ')}`);
    if (min !== undefined && compare(value, min) < 0) walk.fail(`must be at least ${show(min)}`);
    if (max !== undefined && compare(value, max) > 0) walk.fail(`must be at most ${show(max)}`);
    if (match?.test(value as string) === false) walk.fail(`must match ${String(match)}`);
  };
}

/** The rule for the length of a field's whole value. */
export function lengthRuleOf({ minLength = 0, maxLength = Infinity }: FieldRules): Rule | undefined {
  if (minLength === 0 && maxLength === Infinity) return undefined;
  return (value, walk) => {
    const measurable = typeof value === 'string' || isList(value) || Buffer.isBuffer(value);
    const length = measurable ? value.length : isMap(value) ? value.size : NaN;
    if (length < minLength) walk.fail(`must have a length of at least ${minLength}`);
    if (length > maxLength) walk.fail(`must have a length of at most ${maxLength}`);
  };
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Where a verdict goes. An async validator gives it after the walk has moved on. */
interface Site {
  readonly check: Validation;
  readonly path: string;
  /** Validators' messages often quote the value, so for a hidden field they are not passed on. */
  readonly secret: boolean;
  readonly value: unknown;
}

function reportIssues({ check, path, secret }: Site, result: unknown): void {
  for (const issue of (result as StandardResult).issues ?? []) {
    const keys = (issue.path ?? []).map((segment) => String(typeof segment === 'object' ? segment.key : segment));
    if (secret) check.fail(path, NOT_VALID);
    else check.fail([path, ...keys].join('.'), issue.message);
  }
}

function reportAnswer({ check, path, secret, value }: Site, answer: unknown): void {
  if (answer === false) check.fail(path, NOT_VALID);
  if (typeof answer !== 'string') return;
  const printable = typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint';
  const mayQuote = secret && (!printable || answer.includes(String(value)));
  check.fail(path, answer === '' || mayQuote ? NOT_VALID : answer);
}

function reportThrown({ check, path, secret }: Site, error: unknown): void {
  const message = (error as Partial<Error> | null | undefined)?.message;
  check.fail(path, typeof message === 'string' && !secret ? message : NOT_VALID);
}

/** `owner` is the instance that holds the value, if there is one. */
export type ValidatorRule = (value: unknown, walk: Walk, owner: object | undefined) => void;

/** The rule for a field's `validate` option. */
export function validatorRuleOf(
  validator: Validator | undefined,
  holdsSecrets: () => boolean,
): ValidatorRule | undefined {
  if (validator === undefined) return undefined;
  // An ArkType schema is also a function.
  const standard = '~standard' in validator ? validator['~standard'] : undefined;
  const run = standard ? (value: unknown) => standard.validate(value) : (validator as (value: unknown) => unknown);
  const report = standard ? reportIssues : reportAnswer;
  let secrets: boolean | undefined;

  return (value, walk, owner) => {
    const { check } = walk;
    if (check === undefined) return;
    const site = (): Site => ({ check, path: walk.path, secret: walk.secret || (secrets ??= holdsSecrets()), value });
    try {
      const result = run.call(owner, value);
      if (isThenable(result)) {
        const later = site();
        const verdict = Promise.resolve(result).then((settled) => {
          report(later, settled);
        });
        check.wait(
          verdict.catch((error: unknown) => {
            reportThrown(later, error);
          }),
        );
      } else if (standard ? (result as StandardResult).issues !== undefined : result !== true) {
        report(site(), result);
      }
    } catch (error) {
      reportThrown(site(), error);
    }
  };
}
