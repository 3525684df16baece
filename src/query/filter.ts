import { BSON, type Document, ObjectId } from 'mongodb';
import { sameStored } from '../codec/index.js';
import { type ClassSchema, type EntitySchema, type FieldSchema, type FieldType, variantsOf } from '../schema/index.js';
import { AppendList } from './append-list.js';
import { compileCondition, compileConditions, type Subject } from './conditions.js';
import { castLiteral, castMember, castOperand, equalTo, listFor } from './literal.js';
import { resolvePath } from './path.js';
import { hasOperatorKey, invalidFilter, isPlainObject, isRegExp, kindOf } from './values.js';

const COMPARISONS = new Map([
  ['!=', '$ne'],
  ['<', '$lt'],
  ['<=', '$lte'],
  ['>', '$gt'],
  ['>=', '$gte'],
]);

const MAX_BYTES = 16 * 1024 * 1024;

/** The branches of the filters that `either` has made. */
const alternatives = new WeakMap<Document, AppendList<Document>>();
const subjects = new WeakMap<ClassSchema, Subject>();

/** A user's filter as the server gets it, with the implicit conditions. */
export function compileFilter(schema: EntitySchema, filter: unknown, options?: { withDeleted?: boolean }): Document {
  const compiled = both(
    compileConditions(subjectOf(schema), filter),
    implicitFilterOf(schema, options?.withDeleted === true),
  );
  checkFilterSize(schema, compiled);
  return compiled;
}

/** The driver would fail with a RangeError that names no cause, and the server's refusal would doom a transaction. */
export function checkFilterSize(schema: ClassSchema, filter: Document): void {
  if (BSON.calculateObjectSize(filter) <= MAX_BYTES) return;
  throw invalidFilter(
    `The filter for ${schema.name} is larger than MongoDB's limit of 16 MB. Shorten its values, or split a long list ` +
      'over several queries.',
  );
}

/** Whether a compiled filter has `$near` or `$nearSphere`, which order the matches and which no pipeline takes. */
export function isByDistance(filter: Document): boolean {
  return Object.entries<unknown>(filter).some(([key, condition]) =>
    key === '$and'
      ? (condition as Document[]).some(isByDistance)
      : isPlainObject(condition) && ('$near' in condition || '$nearSphere' in condition),
  );
}

/** The stored form of one id. It is safe to use as `{ _id: id }` and inside `$in`. */
export function compileId(schema: EntitySchema, id: unknown): unknown {
  // eslint-disable-next-line no-restricted-syntax -- an id of another copy of the driver is converted below
  if (id instanceof ObjectId && schema.id.type.kind === 'objectId' && schema.id.rules.set === undefined) return id;
  const stored = id == null ? null : castLiteral(resolvePath(schema, schema.id.property), id);
  if (
    stored === null ||
    (typeof stored === 'object' && (Array.isArray(stored) || isRegExp(stored) || hasOperatorKey(stored)))
  ) {
    throw invalidFilter(`The id of a ${schema.name} cannot be ${kindOf(id)}. Pass the id of one document.`);
  }
  checkFilterSize(schema, { _id: stored });
  return stored;
}

type TenantFilter = (schema: EntitySchema) => Document | undefined;

let tenantFilterOf: TenantFilter;

/** The repository supplies it, since this layer knows nothing of the ambient context. */
export function setTenantFilter(filterOf: TenantFilter): void {
  tenantFilterOf = filterOf;
}

/**
 * The conditions that every query on a model has: the ambient tenant, its variant's type key, and that it is not
 * soft-deleted. Call it for each query, since the tenant differs from call to call.
 */
export function implicitFilterOf(schema: EntitySchema, withDeleted: boolean): Document | undefined {
  const scope = classFilterOf(schema, withDeleted);
  const tenant = schema.tenant && tenantFilterOf(schema);
  return tenant === undefined ? scope : { ...tenant, ...scope };
}

/** The implicit conditions without the tenant's. */
export function classFilterOf(schema: EntitySchema, withDeleted: boolean): Document | undefined {
  let scope: Document | undefined;
  if (schema.variant !== undefined) {
    // Not cached: a module that is loaded later can add a descendant.
    const below = variantsOf(schema).map(({ variant }) => variant);
    scope = { [schema.typeKey]: below.length === 0 ? schema.variant : { $in: [schema.variant, ...below] } };
  }
  if (!withDeleted && schema.deletedAt !== undefined) (scope ??= {})[schema.deletedAt.stored] = null;
  return scope;
}

/** Compiles the arguments of `where`, in any of its three forms, without the implicit conditions. */
export function compileWhere(schema: EntitySchema, parameters: readonly unknown[]): Document {
  if (parameters.length < 2) return compileConditions(subjectOf(schema), parameters[0]);
  const at = resolvePath(schema, parameters[0] as string);
  if (parameters.length === 2) return { [at.stored]: compileCondition(at, parameters[1]) };

  const [, operator, value] = parameters;
  if (operator === '=') return { [at.stored]: equalTo(castLiteral(at, value)) };
  if (operator === 'in' || operator === 'not in') {
    const members = listFor(at, operator, value).map((member) => castMember(at, member));
    return { [at.stored]: operator === 'in' ? { $in: members } : { $nin: members } };
  }
  const comparison = COMPARISONS.get(operator as string);
  if (comparison === undefined) {
    throw invalidFilter(
      `where() on ${at.label} got an unknown operator. Use =, !=, <, <=, >, >=, in or not in, or pass trusted() syntax.`,
    );
  }
  return { [at.stored]: { [comparison]: castOperand(at, value) } };
}

/** Whether `condition` has the equality with a text that `other` consists of, as a tenant's condition may. */
function narrowsText(condition: unknown, other: unknown): boolean {
  const $eq: unknown = (condition as Document | null | undefined)?.$eq;
  return typeof $eq === 'string' && (other === $eq || sameStored(other, { $eq }));
}

/** A filter that matches what both compiled filters match. It stays flat unless they share a key. */
export function both(first: Document, second: Document | undefined): Document {
  if (second === undefined) return first;
  const merged = { ...first };
  const clashes: Document[] = [];
  for (const key of Object.keys(second)) {
    if (!Object.hasOwn(merged, key) || narrowsText(second[key], merged[key])) merged[key] = second[key] as unknown;
    // The server refuses an upsert whose filter gives one path twice, even with one value.
    else if (!sameStored(merged[key], second[key])) clashes.push({ [key]: second[key] as unknown });
  }
  if (clashes.length > 0) merged.$and = [...((merged.$and ?? []) as Document[]), ...clashes];
  return merged;
}

/** A filter that matches what either compiled filter matches. An empty `first` stands for no condition so far. */
export function either(first: Document, second: Document): Document {
  if (Object.keys(second).length === 0) {
    throw invalidFilter('orWhere() got an empty filter, which would match everything. Give it a condition.');
  }
  const keys = Object.keys(first);
  if (keys.length === 0) return second;
  const isChoice = keys.length === 1 && keys[0] === '$or';
  const earlier = alternatives.get(first) ?? new AppendList(isChoice ? [...(first.$or as Document[])] : [first]);
  const branches = earlier.concat([second]);
  // The array is made when it is read, so that a chain of calls does not copy it each time.
  const filter = {
    get $or(): Document[] {
      return [...branches];
    },
  };
  alternatives.set(filter, branches);
  return filter;
}

/** The property paths that a compiled filter tests. */
export function fieldsIn(schema: ClassSchema, filter: Document): string[] {
  const fields = Object.keys(filter).flatMap((key) => {
    if (key === '$and' || key === '$or' || key === '$nor') {
      return (filter[key] as Document[]).flatMap((branch) => fieldsIn(schema, branch));
    }
    return key.startsWith('$') ? key : propertyPath(schema, key);
  });
  return [...new Set(fields)];
}

/** The declared properties along a stored path. Map keys and free-form keys are data, so they are left out. */
export function propertyPath(schema: ClassSchema, stored: string): string {
  const properties: string[] = [];
  let owner: ClassSchema | undefined = schema;
  for (const name of stored.split('.')) {
    const field: FieldSchema | undefined = owner?.byStored.get(name);
    if (field === undefined) continue;
    properties.push(field.property);
    let type: FieldType = field.type;
    while (type.kind === 'array') type = type.of;
    owner = type.kind === 'embedded' ? type.schema : undefined;
  }
  return properties.join('.');
}

function subjectOf(schema: ClassSchema): Subject {
  let subject = subjects.get(schema);
  if (subject === undefined) {
    subject = { label: `The filter for ${schema.name}`, resolve: (path) => resolvePath(schema, path) };
    subjects.set(schema, subject);
  }
  return subject;
}
