import type { Document } from 'mongodb';
import { castStored, describeType, storedAt, UNCASTABLE } from '../codec/index.js';
import { ValidationError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';
import { ownsKey } from './include.js';
import { resolvePath, type ResolvedPath } from './path.js';
import { checkWritable } from './reserved.js';
import { invalidUpdate, isNumeric } from './values.js';

/** A checked increment of one stored number. */
export interface Increment {
  readonly path: string;
  readonly at: ResolvedPath;
  /** In stored form, like the bounds. */
  readonly by: unknown;
  readonly bounds: readonly Bound[];
}

export interface Bound {
  readonly operator: '$gte' | '$lte';
  readonly value: unknown;
}

const NUMERIC = ['number', 'bigint', 'decimal'];

function numberPath(schema: EntitySchema, path: string): ResolvedPath {
  const at = resolvePath(schema, path);
  checkWritable(schema, at.stored);
  if (at.spreads || at.steps.some(({ kind, name }) => kind === 'index' || name.startsWith('$'))) {
    throw invalidUpdate(
      `increment() cannot reach ${at.label}: another write may move the elements of an array, and "$" starts an ` +
        'operator. Use updateOne with a condition on the element and { $inc }.',
    );
  }
  const isKey = [...schema.relations.values()].some((relation) => ownsKey(relation) && relation.key === path);
  if (isKey || at.field.role !== undefined || !NUMERIC.includes(at.type.kind)) {
    const holds = NUMERIC.includes(at.type.kind) ? 'a key' : describeType(at.type);
    throw invalidUpdate(`increment() cannot change ${at.label}, which holds ${holds}. Name a numeric field.`);
  }
  return at;
}

export function compileIncrement(
  schema: EntitySchema,
  path: string,
  by: unknown,
  limits: { min?: unknown; max?: unknown },
): Increment {
  const at = numberPath(schema, path);
  const amount = (value: unknown, name: string): unknown => {
    const stored = value === null || value === undefined ? UNCASTABLE : castStored(at.type, value);
    if (isNumeric(stored) && Number.isFinite(Number(String(stored)))) return stored;
    throw new ValidationError(schema.name, [
      { path, message: `needs ${describeType(at.type)}, and a finite one, as ${name}` },
    ]);
  };
  const bounds: Bound[] = [];
  for (const [name, operator] of [
    ['min', '$gte'],
    ['max', '$lte'],
  ] as const) {
    const declared = at.field.rules[name];
    if (declared !== undefined) bounds.push({ operator, value: declared });
    if (limits[name] !== undefined) bounds.push({ operator, value: amount(limits[name], name) });
  }
  return { path, at, by: amount(by, 'the amount to add'), bounds };
}

/** The expression for the new value. `shown` is the document as the model shows it, defaults included. */
export function sumOf({ at, by }: Increment, shown: Document): Document {
  const start: unknown = storedAt(shown, at.stored) ?? castStored(at.type, 0);
  return { $add: [{ $ifNull: [`$${at.stored}`, { $literal: start }] }, by] };
}

/** Whether the new value is within a bound. */
export function isWithin(bound: Bound, sum: Document): Document {
  return { [bound.operator]: [sum, bound.value] };
}

/** The stages that give a document the objects that the model shows around the number, where it lacks them. */
export function parentStages({ at }: Increment, shown: Document): Document[] {
  const names = at.stored.split('.');
  return names.slice(1).map((_, index) => {
    const parent = names.slice(0, index + 1).join('.');
    return { $set: { [parent]: { $ifNull: [`$${parent}`, { $literal: storedAt(shown, parent) ?? {} }] } } };
  });
}
