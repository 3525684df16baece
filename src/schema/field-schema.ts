import { types } from 'node:util';
import type { FieldDeclaration } from './declarations.js';
import { type EmbeddedLookup, fieldTypeOf, itemTypeOf } from './field-type.js';
import { invalidModel, refuseUnknownOptions } from './invalid-model.js';
import type { FieldOptions } from './options.js';
import { setterOf } from './setter.js';
import type { FieldRules, FieldSchema, FieldType } from './types.js';

const MANAGED_OPTIONS = ['name', 'index', 'hidden'];
const TENANT_OPTIONS = [...MANAGED_OPTIONS, 'unique'];
const TENANT_KINDS = ['string', 'number', 'bigint', 'objectId', 'uuid'];
const SETTERS = ['trim', 'lowercase', 'uppercase', 'set'];
const ID_OPTIONS = [...SETTERS, 'index', 'enum', 'min', 'max', 'minLength', 'maxLength', 'match', 'validate', 'hidden'];
const FIELD_OPTIONS = ['optional', 'nullable', 'unique', 'name', ...ID_OPTIONS];

export const NAME_RULE =
  'Use a name that is not empty, has no "." or null character, does not start with "$", and is not a built-in ' +
  'name such as "constructor" or "_bsontype".';

export function isLegalName(name: unknown): name is string {
  if (typeof name !== 'string' || name.includes('\0')) return false;
  return /^[^$.][^.]*$/.test(name) && name !== '_bsontype' && !(name in Object.prototype);
}

function enumValues(given: object): unknown[] {
  if (Array.isArray(given)) return [...(given as unknown[])];
  // A numeric TypeScript enum also maps each number back to its name.
  const members = given as Record<string, unknown>;
  return Object.entries(members)
    .filter(([key, value]) => !(typeof value === 'string' && members[value] === Number(key)))
    .map(([, value]) => value);
}

function rulesOf(where: string, type: FieldType, options: FieldOptions): FieldRules {
  const { min, max, minLength, maxLength, match, validate } = options;
  const item = itemTypeOf(type).kind;
  const need = (holds: boolean, option: string, what: string): void => {
    if (!holds)
      throw invalidModel(where, `has a "${option}" that does not fit: it needs ${what}. Correct or remove it.`);
  };

  const allowed = options.enum === undefined ? undefined : enumValues(Object(options.enum) as object);
  if (allowed !== undefined) {
    need(['string', 'number', 'bigint'].includes(item), 'enum', 'a String, Number or BigInt field');
    const fits = typeof options.enum === 'object' && allowed.every((value) => typeof value === item);
    need(fits && allowed.length > 0, 'enum', `a list or enum of ${item}s`);
  }
  for (const [option, bound] of Object.entries({ min, max })) {
    if (bound === undefined) continue;
    const ordered = ['number', 'bigint', 'decimal', 'date'].includes(item);
    need(ordered, option, `a Number, BigInt, Decimal128 or Date field (for a length there is ${option}Length)`);
    const fits = item === 'date' ? types.isDate(bound) : typeof bound === 'number' || typeof bound === 'bigint';
    need(fits && !Number.isNaN(Number(bound)), option, item === 'date' ? 'a valid Date' : 'a number');
  }
  need(min === undefined || max === undefined || min <= max, 'min', 'to be no greater than max');
  for (const [option, length] of Object.entries({ minLength, maxLength })) {
    if (length === undefined) continue;
    need(['string', 'buffer', 'array', 'map'].includes(type.kind), option, 'a String, Buffer, array or map field');
    need(Number.isInteger(length) && length >= 0, option, 'a whole number');
  }
  need((minLength ?? 0) <= (maxLength ?? Infinity), 'minLength', 'to be no greater than maxLength');
  if (match !== undefined) need(item === 'string' && types.isRegExp(match), 'match', 'a RegExp and a String field');
  if (validate !== undefined) {
    const usable = typeof validate === 'function' || '~standard' in Object(validate);
    need(usable, 'validate', 'a function or a Standard Schema');
  }

  return Object.freeze({
    set: setterOf(where, type, options),
    enum: allowed && Object.freeze(allowed),
    min,
    max,
    // A global or sticky pattern remembers where it stopped, and would refuse every other value.
    match: match && new RegExp(match.source, match.flags.replace(/[gy]/g, '')),
    minLength,
    maxLength,
    validate,
  });
}

export function fieldSchemaOf(where: string, declaration: FieldDeclaration, embedded: EmbeddedLookup): FieldSchema {
  const { property, options } = declaration;
  const managed = declaration.role !== undefined && declaration.role !== 'id';
  const type = fieldTypeOf(where, declaration, embedded);
  const isTenant = declaration.role === 'tenant';
  if (isTenant && !TENANT_KINDS.includes(type.kind)) {
    throw invalidModel(where, 'cannot name a tenant. Declare it as a String, Number, BigInt, ObjectId or UUID.');
  }
  refuseUnknownOptions(
    where,
    options,
    isTenant ? TENANT_OPTIONS : managed ? MANAGED_OPTIONS : declaration.role ? ID_OPTIONS : FIELD_OPTIONS,
  );
  for (const flag of ['optional', 'nullable', 'unique', 'hidden'] as const) {
    if (options[flag] === undefined || typeof options[flag] === 'boolean') continue;
    throw invalidModel(where, `has an option "${flag}" that is not a boolean. Use true or false.`);
  }
  const stored = declaration.role === 'id' ? '_id' : (options.name ?? property);
  for (const name of [property, stored]) {
    if (!isLegalName(name)) throw invalidModel(where, `cannot use the name ${JSON.stringify(name)}. ${NAME_RULE}`);
  }
  return Object.freeze({
    property,
    stored,
    type,
    // Documents written by other code may lack a version, timestamps and a tenant.
    optional: managed || options.optional === true,
    nullable: declaration.role === 'deletedAt' || options.nullable === true,
    hidden: options.hidden === true,
    role: declaration.role,
    rules: rulesOf(where, type, options),
  });
}
