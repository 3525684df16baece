import type { Document } from 'mongodb';
import type { Selection } from '../codec/index.js';
import { type ClassSchema, type EntitySchema, variantsOf } from '../schema/index.js';
import { compileElementMatch } from './conditions.js';
import { propertyPath } from './filter.js';
import { elementsAt, overlaps, resolvePath, type ResolvedPath } from './path.js';
import { invalidArgument, isPlainObject, kindOf } from './values.js';

export interface CompiledProjection {
  projection: Document;
  /** Which properties the projection loads, so that the rest get no defaults and no writes. */
  selection: Selection;
}

interface Entry {
  readonly at: ResolvedPath;
  /** `narrow` loads some of an array's elements. Of its forms, only `$slice` leaves the other fields loaded. */
  readonly effect: 'include' | 'exclude' | 'narrow';
  readonly key: string;
  readonly value: 0 | 1 | Document;
}

type Draft = Map<string, true | 'part' | Draft>;

/** A projection as the server gets it. It always loads `_id`, the version, the tenant, the type key and the shard key. */
export function compileProjection(schema: EntitySchema, projection: unknown): CompiledProjection {
  const all = entriesOf(schema, projection);
  const inclusive = Array.isArray(projection) || isInclusive(schema, all);
  const essential = essentialPaths(schema);

  let entries = all.filter((entry) => entry.effect !== 'exclude' || !essential.includes(entry.at.stored));
  if (inclusive) {
    const declared = essential.map((stored) => propertyPath(schema, stored)).filter((path) => path !== '');
    entries.push(...declared.map((path) => entryOf(schema, path, 1)));
  }
  if (inclusive)
    entries.push(...entries.flatMap(({ at }) => typeKeysAbove(at)).map((path) => entryOf(schema, path, 1)));
  entries = withoutCovered(entries);

  const compiled: Document = Object.fromEntries(entries.map(({ key, value }) => [key, value]));
  for (const stored of essential) {
    const holder = entries.find((entry) => overlaps(entry.at.stored, stored));
    if (holder === undefined) {
      if (inclusive) compiled[stored] = 1;
    } else if (holder.effect !== 'include') {
      throw invalidArgument(
        `The projection cuts ${holder.at.label}, which a save needs to find the document. Load it.`,
      );
    }
  }

  const selection: Draft = inclusive ? new Map<string, true>() : everyField([schema, ...variantsOf(schema)]);
  for (const entry of entries) mark(selection, entry, inclusive);
  return { projection: compiled, selection };
}

/** A part of an embedded object can be loaded only with the key that names the object's class. */
function typeKeysAbove({ steps }: ResolvedPath): string[] {
  return steps.slice(0, -1).flatMap(({ type }, index) => {
    const item = type.kind === 'array' ? type.of : type;
    const base = item.kind === 'embedded' ? item.schema.members?.[0] : undefined;
    if (base === undefined) return [];
    return [
      ...steps.slice(0, index + 1).map(({ name }) => name),
      base.byStored.get(base.typeKey)?.property ?? base.typeKey,
    ].join('.');
  });
}

function essentialPaths(schema: EntitySchema): string[] {
  const managed = [schema.version, schema.deletedAt, schema.tenant].flatMap((field) => field?.stored ?? []);
  return ['_id', schema.typeKey, ...schema.shardKey, ...managed];
}

function entriesOf(schema: EntitySchema, projection: unknown): Entry[] {
  if (Array.isArray(projection)) return Array.from(projection, (path) => entryOf(schema, path as string, 1));
  if (isPlainObject(projection)) return Object.entries(projection).map(([path, value]) => entryOf(schema, path, value));
  throw invalidArgument(
    `The projection for ${schema.name} is ${kindOf(projection)}. Pass a list of paths, or an object such as { field: 1 }.`,
  );
}

function entryOf(schema: EntitySchema, path: string, value: unknown): Entry {
  const positional = typeof path === 'string' && path.endsWith('.$');
  const at = resolvePath(schema, positional ? path.slice(0, -2) : path);
  if (at.steps.some((step) => step.kind === 'index' || step.name.startsWith('$'))) {
    throw invalidArgument(
      `MongoDB cannot project ${at.label}, which has an index or a "$" key. Load its parent, or use $slice.`,
    );
  }
  if (value === 1 || value === true) {
    return { at, effect: positional ? 'narrow' : 'include', key: positional ? `${at.stored}.$` : at.stored, value: 1 };
  }
  if (!positional && (value === 0 || value === false)) return { at, effect: 'exclude', key: at.stored, value: 0 };

  const element = elementsAt(at);
  if (!positional && element !== undefined && isPlainObject(value) && Object.keys(value).length === 1) {
    if (isSlice(value.$slice))
      return { at, effect: 'narrow', key: at.stored, value: { $slice: value.$slice as unknown } };
    if ('$elemMatch' in value) {
      const $elemMatch = compileElementMatch(element, value.$elemMatch, true);
      return { at, effect: 'narrow', key: at.stored, value: { $elemMatch } };
    }
  }
  throw invalidArgument(
    `The projection of ${at.label} is not valid. Use 1 or 0, or $slice or $elemMatch on an array; aggregate() computes values.`,
  );
}

function isSlice(operand: unknown): boolean {
  if (!Array.isArray(operand)) return Number.isSafeInteger(operand);
  return operand.length === 2 && operand.every(Number.isSafeInteger) && (operand[1] as number) > 0;
}

function isInclusive(schema: EntitySchema, entries: readonly Entry[]): boolean {
  const others = entries.filter(({ at }) => at.stored !== '_id');
  const includes = others.some(({ value }) => value === 1);
  const excludes = others.some(({ value }) => value === 0);
  if (includes && excludes) {
    throw invalidArgument(`The projection for ${schema.name} both includes and excludes fields. Do one or the other.`);
  }
  return !excludes && entries.some(({ value }) => value === 1 || (value !== 0 && '$elemMatch' in value));
}

// The server refuses a path together with one inside it.
function withoutCovered(entries: readonly Entry[]): Entry[] {
  const firsts = new Map(entries.toReversed().map((entry) => [entry.at.stored, entry]));
  return entries.filter((entry) => {
    const names = entry.at.stored.split('.');
    const covers = names
      .map((_, index) => firsts.get(names.slice(0, index + 1).join('.')))
      .filter((other): other is Entry => other !== undefined && other !== entry);
    const rival = covers.find(({ effect }) => effect !== entry.effect || effect === 'narrow');
    if (rival === undefined) return covers.length === 0;
    throw invalidArgument(`The projection has both ${rival.at.label} and ${entry.at.label}. Keep one of them.`);
  });
}

function everyField(schemas: readonly ClassSchema[]): Draft {
  return new Map(schemas.flatMap((schema) => schema.fields.map((field) => [field.property, true] as const)));
}

function mark(selection: Draft, { at, effect }: Entry, inclusive: boolean): void {
  let level = selection;
  for (const [index, { name, type }] of at.steps.entries()) {
    const last = index === at.steps.length - 1;
    if (last && effect === 'exclude') level.delete(name);
    else if (last && effect === 'include') level.set(name, true);
    else if (last || type.kind !== 'embedded' || type.schema.members !== undefined) level.set(name, 'part');
    else {
      let inner = level.get(name);
      if (!(inner instanceof Map)) level.set(name, (inner = everyField(inclusive ? [] : [type.schema])));
      level = inner;
      continue;
    }
    return;
  }
}
