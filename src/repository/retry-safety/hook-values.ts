import type { Document } from 'mongodb';
import { codecOf, sameStored } from '../../codec/index.js';
import type { Attempt } from '../../transaction/index.js';
import type { TrackedInstance } from '../instance/state.js';

/** A stored value that hooks made, and the value that the program had given. */
interface HookValue {
  readonly made: unknown;
  readonly given: unknown;
}

const attempts = new WeakMap<Attempt, Map<object, Map<string, HookValue>>>();

function valuesOf(attempt: Attempt, instance: object): Map<string, HookValue> {
  const instances = attempts.get(attempt) ?? new Map<object, Map<string, HookValue>>();
  const values = instances.get(instance) ?? new Map<string, HookValue>();
  attempts.set(attempt, instances.set(instance, values));
  return values;
}

/**
 * The document `saved` with the program's values in place of those that hooks have made, in this save or an earlier one
 * of the attempt. A rollback takes back what hooks did, so a retry may well store another salt or time from them.
 */
export function withoutHookValues(
  attempt: Attempt,
  { instance, schema }: TrackedInstance,
  saved: Document,
  beforeHooks: Document,
): Document {
  const values = valuesOf(attempt, instance);
  const document = { ...saved };
  for (const [stored, { made, given }] of values) {
    if (sameStored(made, beforeHooks[stored] ?? null)) document[stored] = given;
    else values.delete(stored);
  }
  for (const { stored } of codecOf(schema).changedFields(instance, beforeHooks)) {
    const given = values.has(stored) ? values.get(stored)?.given : ((beforeHooks[stored] as unknown) ?? null);
    values.set(stored, { made: saved[stored] ?? null, given });
    document[stored] = given;
  }
  return document;
}
