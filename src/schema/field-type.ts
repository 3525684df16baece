import { embeddedRootOf, type FieldDeclaration, markOf } from './declarations.js';
import { callThunk, invalidModel, nameOf } from './invalid-model.js';
import type { Class, ClassSchema, Converter, FieldType, MapOf, ScalarKind } from './types.js';

export type EmbeddedLookup = (target: Class) => ClassSchema;

// By name, since each realm has its own constructors. Built-in names survive minifying.
const BUILT_IN = new Map<unknown, ScalarKind | 'object'>([
  ['String', 'string'],
  ['Number', 'number'],
  ['Boolean', 'boolean'],
  ['Date', 'date'],
  ['BigInt', 'bigint'],
  ['Buffer', 'buffer'],
  ['Object', 'object'],
]);

const TYPES =
  'String, Number, Boolean, Date, BigInt, ObjectId, Decimal128, UUID, Buffer, Object, [T], mapOf(T), ' +
  '() => EmbeddedClass, or a converter with toStored and fromStored';

/** Tells a type from options, where both are objects. */
export function isDeclaredType(value: object | null): boolean {
  return value === null || Array.isArray(value) || 'mapOf' in value || 'toStored' in value || 'fromStored' in value;
}

/** The type inside any arrays and maps. */
export function itemTypeOf(type: FieldType): FieldType {
  return type.kind === 'array' || type.kind === 'map' ? itemTypeOf(type.of) : type;
}

export function sameType(a: FieldType, b: FieldType): boolean {
  if ('of' in a && 'of' in b) return a.kind === b.kind && sameType(a.of, b.of);
  // Not by `schema`, which may be under construction.
  if (a.kind === 'embedded' && b.kind === 'embedded') return (a.target ?? a.schema) === (b.target ?? b.schema);
  if (a.kind === 'custom' && b.kind === 'custom') return a.converter === b.converter;
  return a.kind === b.kind;
}

function isConverter(value: unknown): value is Converter {
  const { toStored, fromStored } = (value ?? {}) as Record<string, unknown>;
  return typeof toStored === 'function' && typeof fromStored === 'function';
}

function kindOf(constructor: Class): ScalarKind | 'object' | undefined {
  const prototype = (constructor.prototype ?? {}) as { _bsontype?: unknown };
  if (prototype._bsontype === 'ObjectId') return 'objectId';
  if (prototype._bsontype === 'Decimal128') return 'decimal';
  if (prototype._bsontype === 'Binary' && 'toHexString' in prototype) return 'uuid';
  return BUILT_IN.get(constructor.name);
}

function typeOfFunction(where: string, given: Class, embedded: EmbeddedLookup): FieldType {
  const mark = markOf(given);
  if (embeddedRootOf(given) !== undefined) {
    // Kept, since a field's codec is prepared for the variants that its first use found.
    let schema: ClassSchema | undefined;
    return {
      kind: 'embedded',
      target: given,
      get schema() {
        return (schema ??= embedded(given));
      },
    };
  }
  if (mark !== undefined) {
    throw invalidModel(
      where,
      `embeds ${nameOf(given)}, which is an entity. Store its id and declare a @BelongsTo, or use an @Embedded() class.`,
    );
  }
  const kind = kindOf(given);
  if (kind !== undefined) return { kind };
  if (given.prototype === undefined)
    return resolve(where, callThunk(where, given as unknown as () => unknown), embedded);
  throw invalidModel(
    where,
    `has the type ${nameOf(given)}, which cannot be stored. Mark that class @Embedded(), or use one of: ${TYPES}.`,
  );
}

function resolve(where: string, given: unknown, embedded: EmbeddedLookup): FieldType {
  let type: FieldType;
  if (isConverter(given)) {
    const storedAs = given.storedAs === undefined ? undefined : resolve(where, given.storedAs, embedded);
    type = { kind: 'custom', converter: given, storedAs };
  } else if (typeof given === 'function') {
    type = typeOfFunction(where, given as Class, embedded);
  } else if (Array.isArray(given)) {
    if (given.length !== 1) throw invalidModel(where, 'needs exactly one type for its elements, as in [String].');
    type = { kind: 'array', of: resolve(where, given[0], embedded) };
  } else if (typeof given === 'object' && given !== null && 'mapOf' in given) {
    type = { kind: 'map', of: resolve(where, (given as MapOf).mapOf, embedded) };
  } else if (given === undefined) {
    throw invalidModel(where, 'has the type undefined, as a circular import gives. Write () => TheClass instead.');
  } else {
    throw invalidModel(where, `has a type that is not known. Use one of: ${TYPES}.`);
  }
  return Object.freeze(type);
}

export function fieldTypeOf(where: string, declaration: FieldDeclaration, embedded: EmbeddedLookup): FieldType {
  const { type, reflected, role } = declaration;
  if (type !== undefined) return resolve(where, type.given, embedded);
  const decorator = role === 'id' ? '@Id' : '@Field';
  if (typeof reflected !== 'function') {
    throw invalidModel(
      where,
      `has no type, and the compiler emitted none (tsx, esbuild and standard decorators never do). ` +
        `Name it, as in ${decorator}(String), or compile with experimentalDecorators and emitDecoratorMetadata.`,
    );
  }
  // The compiler emits Object for unions, interfaces and inferred types, and says nothing of elements.
  if (['Object', 'Array', 'Map'].includes(reflected.name)) {
    throw invalidModel(
      where,
      `has no type, and the compiler only says ${reflected.name}. ` +
        `Name it, as in ${decorator}(String), @Field([String]), @Field(mapOf(Number)) or @Field(Object).`,
    );
  }
  return resolve(where, reflected, embedded);
}
