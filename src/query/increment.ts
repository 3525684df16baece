import type { Document } from 'mongodb';
import { castStored, describeType, storedAt, UNCASTABLE } from '../codec/index.js';
import { ValidationError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';
import { allOf, anyOf, entriesOf, type Expression, given, hasType, literal, not, using } from './guards/expressions.js';
import { Fit } from './guards/fits.js';
import { mustStay } from './guards/operator-guards.js';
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
function sumOf({ at, by }: Increment, shown: Document): Document {
  const start: unknown = storedAt(shown, at.stored) ?? castStored(at.type, 0);
  return { $add: [{ $ifNull: [`$${at.stored}`, { $literal: start }] }, by] };
}

function numberOf(value: unknown): number {
  return Number(String(value));
}

/** A number that is already beyond a bound may move towards that bound, as under `$inc`. */
function movesTowards({ operator }: Bound, by: unknown): boolean {
  return operator === '$gte' ? numberOf(by) > 0 : numberOf(by) < 0;
}

/** The maps on the path that have a `maxLength`, which a new key could pass. */
function limitedMaps({ at }: Increment): { map: string; key: string; maxLength: number }[] {
  const names = at.stored.split('.');
  return at.steps.slice(0, -1).flatMap(({ type, field }, index) => {
    const { maxLength } = field.rules;
    if (type.kind !== 'map' || type !== field.type || maxLength === undefined) return [];
    return { map: names.slice(0, index + 1).join('.'), key: names[index + 1] as string, maxLength };
  });
}

/** Matches a document whose new value would load, and keep to the bounds, the `enum` and the size of its map. */
export function boundsFilter(increment: Increment, shown: Document = {}): Document {
  const { type, field, stored } = increment.at;
  const shownAt = (path: string): Expression => ({ $ifNull: [`$${path}`, literal(storedAt(shown, path) ?? null)] });
  const hasValue = not(hasType(shownAt(stored), 'null'));
  const hasRoom = limitedMaps(increment).map(({ map, key, maxLength }) =>
    using(entriesOf(shownAt(map), 'k'), (keys) =>
      anyOf([{ $in: [literal(key), keys] }, { $lt: [{ $size: keys }, maxLength] }]),
    ),
  );
  const fits = using(sumOf(increment, shown), (sum) =>
    allOf([
      new Fit(false).item(type, sum),
      field.rules.enum === undefined || { $in: [sum, literal(field.rules.enum)] },
      ...increment.bounds.map((bound) =>
        anyOf([{ [bound.operator]: [sum, bound.value] }, movesTowards(bound, increment.by) && hasValue]),
      ),
    ]),
  );
  // The server would fail to add to anything else, and that would abort a transaction.
  const canAdd = anyOf([{ $isNumber: `$${stored}` }, hasType(`$${stored}`, 'missing', 'null')]);
  return { $expr: allOf([...hasRoom, given(canAdd, fits)]) };
}

/** Why the server refused the new value; undefined if no limit can be to blame. */
export function brokenBound(increment: Increment, shown: Document): string | undefined {
  const { at, by } = increment;
  const start: unknown = storedAt(shown, at.stored) ?? null;
  const sum = numberOf(start ?? 0) + numberOf(by);
  const bounds = increment.bounds.filter((bound) => start === null || !movesTowards(bound, by));
  const passed = bounds.find(({ operator, value }) =>
    operator === '$gte' ? sum < numberOf(value) : sum > numberOf(value),
  );
  const grown = limitedMaps(increment).find(({ map, key }) => storedAt(shown, `${map}.${key}`) === undefined);
  if (passed === undefined && grown !== undefined)
    return `would be a new key in a map that must have a length of at most ${grown.maxLength}`;
  const { enum: allowed } = at.field.rules;
  if (passed === undefined && allowed !== undefined) return `must be one of: ${allowed.map(String).join(', ')}`;
  const isHuge = Math.abs(sum) >= (at.type.kind === 'number' ? 2 ** 53 : 2 ** 63);
  if (passed === undefined && isHuge) return mustStay(at.type);
  // The value may have moved on since the server looked, and then the direction tells.
  const broken = passed ?? bounds.find(({ operator }) => (operator === '$gte') === numberOf(by) < 0) ?? bounds[0];
  return broken && `must be at ${broken.operator === '$gte' ? 'least' : 'most'} ${String(broken.value)}`;
}

/** A pipeline that adds to the number or to its default, and stores the defaults around it that the document lacks. */
export function stagesFromDefault(
  schema: EntitySchema,
  increment: Increment,
  shown: Document,
  also: Document,
): Document[] {
  const { at } = increment;
  const names = at.stored.split('.');
  const parents = at.steps.slice(0, -1).map(({ type }, index) => {
    const parent = names.slice(0, index + 1).join('.');
    const value = storedAt(shown, parent) ?? (type.kind === 'map' ? {} : undefined);
    if (value !== undefined) return { $set: { [parent]: { $ifNull: [`$${parent}`, { $literal: value }] } } };
    const path = increment.path.split('.', index + 1).join('.');
    throw new ValidationError(schema.name, [
      { path, message: 'is missing, so it has no number to add to; set it first' },
    ]);
  });
  return [...parents, { $set: { ...also, [at.stored]: sumOf(increment, shown) } }];
}

/** Matches a document whose embedded variants on the path are as in `current`. Refuses a variant that lacks the field. */
export function variantsFilter(
  schema: EntitySchema,
  { at, path }: Increment,
  current: Document,
  shown: Document,
): Document {
  const names = at.stored.split('.');
  const filter: Document = {};
  for (const [index, { type }] of at.steps.slice(0, -1).entries()) {
    const members = type.kind === 'embedded' ? type.schema.members : undefined;
    const [base] = members ?? [];
    const parent = names.slice(0, index + 1).join('.');
    if (base === undefined || (storedAt(shown, parent) ?? null) === null) continue;
    const key = `${parent}.${base.typeKey}`;
    const member = members?.find(({ variant }) => variant === storedAt(shown, key)) ?? base;
    if (!member.byStored.has(names[index + 1] as string)) {
      throw new ValidationError(schema.name, [
        { path, message: `is not a field of the ${member.name} that is stored` },
      ]);
    }
    filter[key] = { $eq: storedAt(current, key) ?? null };
  }
  return filter;
}
