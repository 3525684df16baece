import { inspect } from 'node:util';
import { BSON } from 'mongodb';

/** A test has failed, or asks for what the runner lacks. It never counts as the error that an operation expects. */
export class SpecFailure extends Error {}

export function fail(message: string): never {
  throw new SpecFailure(message);
}

export function show(value: unknown): string {
  if (value === undefined) return 'nothing';
  if (!(value instanceof Error)) return BSON.EJSON.stringify(value);
  const { code } = value as { code?: unknown };
  return `${value.name}${code === undefined ? '' : ` ${inspect(code)}`}: ${value.message}`;
}

/** Looks a name from a file up in one of the runner's tables. */
export function lookUp<Value>(table: Readonly<Record<string, Value>>, name: string, what: string): Value {
  return Object.hasOwn(table, name) ? (table[name] as Value) : fail(`the runner has no ${what} "${name}"`);
}
