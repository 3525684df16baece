import { isPrototypeKey } from '../codec/index.js';
import type { ClassSchema, FieldSchema, FieldType } from '../schema/index.js';
import { suggest } from './suggest.js';
import { checkDepth, invalidFilter, kindOf, quote } from './values.js';

/** One segment of a path: a declared field, an array's index or positional operator, a map's key, or free-form. */
export interface Step {
  readonly kind: 'field' | 'index' | 'positional' | 'key' | 'free';
  readonly name: string;
  /** The nearest declared field. */
  readonly field: FieldSchema;
  readonly type: FieldType;
}

export interface ResolvedPath {
  /** `Model.path`, for messages. */
  readonly label: string;
  readonly stored: string;
  /** The last declared field on the path. */
  readonly field: FieldSchema;
  /** The type at the end of the path. */
  readonly type: FieldType;
  readonly steps: readonly Step[];
  /** Whether it passes through an array without saying which element, as `lines.sku` does. */
  readonly spreads: boolean;
  readonly positional: boolean;
}

// Map keys come from users, so the cache has a bound on both its entries and their size.
const MAX_CACHED_PATHS = 1000;
const MAX_CACHED_LENGTH = 200;
const INDEX = /^(?:0|[1-9]\d*)$/;
const POSITIONAL = /^\$(?:\[\w*\])?$/;

// Not the field's own type object, which would tell the codec to apply the whole field's rules to a part of it.
const FREE_FORM_PART: FieldType = { kind: 'object' };

const caches = new WeakMap<ClassSchema, Map<string, ResolvedPath>>();

/** Finds the stored name and the type of a dotted property path, or throws `INVALID_FILTER`. */
export function resolvePath(schema: ClassSchema, path: string): ResolvedPath {
  const resolved = resolveWithPositions(schema, path);
  if (resolved.positional) throw misplacedPositional(resolved);
  return resolved;
}

/** As {@link resolvePath}, and also takes `$`, `$[]` and `$[name]` after an array. */
export function resolveWithPositions(schema: ClassSchema, path: string): ResolvedPath {
  let cache = caches.get(schema);
  if (cache === undefined) caches.set(schema, (cache = new Map<string, ResolvedPath>()));
  let resolved = cache.get(path);
  if (resolved !== undefined) return resolved;

  if (typeof path !== 'string') {
    throw invalidFilter(`A field of ${schema.name} is named by a string, but got ${kindOf(path)}.`);
  }
  resolved = walk(schema.name, { kind: 'embedded', schema }, undefined, path);
  if (path.length <= MAX_CACHED_LENGTH) {
    if (cache.size >= MAX_CACHED_PATHS) cache.clear();
    cache.set(path, resolved);
  }
  return resolved;
}

/** Resolves a path inside the value at `parent`. Its stored name is relative to that value. */
export function resolveBelow(parent: ResolvedPath, path: string): ResolvedPath {
  const resolved = walk(parent.label, parent.type, parent.field, path);
  if (resolved.positional) throw misplacedPositional(resolved);
  return resolved;
}

/** The elements of the array at `path`, or undefined if no array can be there. */
export function elementsAt(path: ResolvedPath): ResolvedPath | undefined {
  if (path.type.kind === 'array') return { ...path, type: path.type.of };
  return path.type.kind === 'object' ? { ...path, type: FREE_FORM_PART } : undefined;
}

/** What is inside a hidden field is hidden too. */
export function fieldWithin(parent: FieldSchema | undefined, field: FieldSchema): FieldSchema {
  return parent?.hidden === true && !field.hidden ? { ...field, hidden: true } : field;
}

/** Whether one of two dotted paths is the other, or lies inside it. */
export function overlaps(a: string, b: string): boolean {
  return a === b || isInside(a, b) || isInside(b, a);
}

export function isInside(path: string, parent: string): boolean {
  return path[parent.length] === '.' && path.startsWith(parent);
}

function walk(owner: string, start: FieldType, startField: FieldSchema | undefined, path: string): ResolvedPath {
  const subject = `The path ${quote(path)} of ${owner}`;
  const steps: Step[] = [];
  let type = start;
  let field = startField;
  let spreads = false;

  for (const name of path.split('.')) {
    checkDepth(steps.length, subject);
    if (name === '' || name.includes('\0')) {
      throw invalidFilter(`${subject} has an empty segment or a null character. Name a field.`);
    }
    // BSON would send U+FFFD in its place, which names another key.
    if (/\p{Surrogate}/u.test(name)) {
      throw invalidFilter(`${subject} holds half of a surrogate pair. Repair it with toWellFormed().`);
    }
    const element = INDEX.test(name) ? 'index' : POSITIONAL.test(name) ? 'positional' : undefined;
    if (type.kind === 'array' && element === undefined) {
      type = type.of;
      spreads = true;
    }

    let kind: Step['kind'];
    if (type.kind === 'embedded') {
      // An id declared under another name answers to `_id` too.
      const inner = name === '_id' ? type.schema.byStored.get(name) : type.schema.byProperty.get(name);
      if (inner === undefined) throw invalidFilter(`${subject} ${whyUnknown(type.schema, name)}`);
      field = fieldWithin(field, inner);
      [kind, type] = ['field', field.type];
    } else if (isPrototypeKey(name)) {
      throw invalidFilter(`${subject} has the prototype key "${name}". Use another key.`);
    } else if (name === '_bsontype') {
      throw invalidFilter(`${subject} has the key "_bsontype", which the driver reserves. Use another key.`);
    } else if (type.kind === 'array' && element !== undefined) {
      [kind, type] = [element, type.of];
    } else if (type.kind === 'map' && element !== 'positional') {
      [kind, type] = ['key', type.of];
    } else if (type.kind === 'object') {
      [kind, type] = [element === 'positional' ? element : 'free', FREE_FORM_PART];
    } else {
      throw invalidFilter(`${subject} cannot go on to ${quote(name)}: ${whyEnded(type)}`);
    }
    steps.push({ kind, name: kind === 'field' ? field!.property : name, field: field!, type });
  }

  return {
    label: `${owner}.${quote(path).slice(1, -1)}`,
    stored: steps.map((step) => (step.kind === 'field' ? step.field.stored : step.name)).join('.'),
    field: field!,
    type,
    steps,
    spreads,
    positional: steps.some((step) => step.kind === 'positional'),
  };
}

function whyUnknown(schema: ClassSchema, name: string): string {
  if (isPrototypeKey(name)) return `has the prototype key "${name}". Remove it.`;
  if (schema.relations.has(name)) return `names the relation "${name}", which is not stored. Use its key field.`;
  const renamed = schema.byStored.get(name);
  if (renamed !== undefined) return `uses a stored name. Use the property's name, "${renamed.property}".`;
  return `is not declared: ${schema.name} has no field ${quote(name)}. ${suggest(name, schema.byProperty.keys())}`;
}

function whyEnded(type: FieldType): string {
  if (type.kind === 'array') return 'an array inside an array needs an index. Add one.';
  if (type.kind === 'map') return 'MongoDB would read that key as a positional operator. Set the whole map instead.';
  return 'the value before it has no fields. End the path there.';
}

function misplacedPositional(path: ResolvedPath): Error {
  return invalidFilter(`${path.label} has a positional operator, which only an update can use. Leave it out.`);
}
