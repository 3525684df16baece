import type { Document } from 'mongodb';
import { castStored, codecOf, sameStored, UNCASTABLE } from '../../codec/index.js';
import { type FieldKeys, type Path, resolvePath, type ResolvedPath, type Shape } from '../../query/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { writeInHook } from '../hooks.js';
import { showAssignedKeys } from './assigned-relations.js';
import { entitySchemaOf, type Instance, stateOf } from './state.js';

/** The changed fields of a `T`. `before` is undefined where the field had no value, as on a new instance. */
export type Changes<T> = {
  [K in FieldKeys<T> & keyof T]?: { readonly before: T[K] | undefined; readonly after: T[K] };
};

/** Two states of one instance. Each is made when it is first needed. */
interface Comparison {
  readonly fields: readonly FieldSchema[];
  before(): Instance;
  after(): Instance;
}

/** What Tacit sets on every write is no change of the program's. */
function isReported({ role, type }: FieldSchema, isInsert: boolean): boolean {
  if (role === 'version' || role === 'updatedAt') return false;
  return !isInsert || !(role === 'createdAt' || (role === 'id' && type.kind === 'objectId'));
}

/** With `at`, it reads no other field of the instance than the one that holds the path. */
function compare(instance: object, schema: EntitySchema, at?: ResolvedPath, describesWrite = true): Comparison {
  const only = at?.steps[0]?.name;
  const codec = codecOf(schema);
  const { stored, source } = stateOf(instance);
  const write = describesWrite ? writeInHook(instance) : undefined;
  if (describesWrite && write === undefined) showAssignedKeys(instance, schema);
  const old = write === undefined ? stored : write.before;
  const loaded = (document: Document | undefined): Instance =>
    (document === undefined ? {} : codec.hydrate(document, source?.selection)) as Instance;

  let fields: readonly FieldSchema[];
  if (write !== undefined) {
    fields = (write.fields ?? schema.fields).filter(({ stored: name }) => !sameStored(old?.[name], write.after[name]));
  } else if (old === undefined) {
    fields = schema.fields.filter(
      ({ property }) => property === (only ?? property) && (instance as Instance)[property] !== undefined,
    );
  } else fields = codec.changedFields(instance, old, source?.selection, only);
  return {
    fields: fields.filter((field) => isReported(field, old === undefined)),
    before: () => loaded(old),
    after: () => (write === undefined ? (instance as Instance) : loaded(write.after)),
  };
}

/** The values at a path, in stored form: one, or one for each element of the arrays that it passes through. */
function valuesAt(instance: Instance, { steps, type }: ResolvedPath): unknown[] {
  let values: unknown[] = [instance];
  for (const { kind, name } of steps) {
    if (kind === 'field' || kind === 'key') values = values.flat();
    values = values.map((value): unknown =>
      value instanceof Map ? value.get(name) : (Object(value) as Instance)[name],
    );
  }
  return values.map((value) => (value === undefined ? value : castStored(type, value)));
}

function differsAt(comparison: Comparison, at: ResolvedPath): boolean {
  if (!comparison.fields.some(({ property }) => property === at.steps[0]?.name)) return false;
  if (at.steps.length === 1) return true;
  const [before, after] = [valuesAt(comparison.before(), at), valuesAt(comparison.after(), at)];
  return after.includes(UNCASTABLE) || !sameStored(before, after);
}

/** Whether the instance holds an unsaved edit at the path, inside an after hook too. */
export function hasEditAt(instance: object, schema: EntitySchema, at: ResolvedPath): boolean {
  return differsAt(compare(instance, schema, at, false), at);
}

/**
 * Whether the instance has not been inserted yet. In an after hook: whether the write just made was its insert.
 *
 * @example
 * ```ts
 * isNew(new Account()); // true
 * ```
 */
export function isNew(instance: object): boolean {
  entitySchemaOf(instance);
  const write = writeInHook(instance);
  return (write === undefined ? stateOf(instance).stored : write.before) === undefined;
}

/**
 * Whether the value at `path`, or any value, differs from what was loaded or last saved. On a new instance every value
 * does. In an after hook: whether the write just made changed it. Throws `INVALID_FILTER` for an unknown path.
 *
 * @example
 * ```ts
 * const account = await Account.query().firstOrFail();
 * account.balance += 1;
 * isModified(account, 'balance'); // true
 * ```
 */
export function isModified<T extends object>(instance: Shape<T>, path?: Path<NoInfer<T>>): boolean {
  const schema = entitySchemaOf(instance);
  if (path === undefined) return isNew(instance) || compare(instance, schema).fields.length > 0;
  const at = resolvePath(schema, path);
  return differsAt(compare(instance, schema, at), at);
}

/**
 * The fields that differ from what was loaded or last saved, hidden ones too, each with its old and its new value. In
 * an after hook: those that the write just made changed.
 *
 * @example
 * ```ts
 * const account = await Account.query().firstOrFail();
 * account.balance = 70;
 * changesOf(account); // { balance: { before: 100, after: 70 } }
 * ```
 */
export function changesOf<T extends object>(instance: Shape<T>): Changes<T> {
  const comparison = compare(instance, entitySchemaOf(instance));
  if (comparison.fields.length === 0) return {};
  const [before, after] = [comparison.before(), comparison.after()];
  const changes = comparison.fields.map(({ property }) => [
    property,
    { before: before[property], after: after[property] },
  ]);
  return Object.fromEntries(changes) as Changes<T>;
}

/**
 * Whether this very instance inserted its document, which tells what `findOrCreate` did. A rollback makes it false.
 *
 * @example
 * ```ts
 * const account = await Account.findOrCreate({ number: 7 });
 * if (wasCreated(account)) console.log('Welcome');
 * ```
 */
export function wasCreated(instance: object): boolean {
  entitySchemaOf(instance);
  return stateOf(instance).wasInserted;
}
