import type { BulkWriteResult, Document } from 'mongodb';
import { codecOf, Validation } from '../../codec/index.js';
import { checkOptionNames, TacitError } from '../../errors/index.js';
import { crud, keepingUpsertedIds, scopeFor, translate } from '../../gateway/index.js';
import type { Filter, Input, Update } from '../../query/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { type BulkItem, BulkRun } from './bulk-run.js';
import { deleting, replacing, updating } from './filter-writes.js';
import { keepingRules } from './result-audit.js';
import type { Statement } from './statement.js';
import { foreignKeysOf } from '../foreign-keys/guard.js';
import { stamp } from '../instance/insert.js';
import {
  type DeleteOptions,
  operationOptionsOf,
  planFor,
  type ReplaceOptions,
  type UpdateOptions,
  type WriteOptions,
} from '../options.js';
import { buildTracked } from '../instance/tracked-instance.js';
import { assertInsertHasTenant } from '../tenancy/instances.js';
import { validateAll } from './validate-all.js';

type Own<Options> = Omit<Options, Exclude<keyof WriteOptions, 'touch'> | 'let'>;

/** One write of a `bulkWrite`, in the driver's shape. */
export type BulkOperation<T> =
  | { insertOne: { document: Input<T> } }
  | { updateOne: { filter: Filter<T>; update: Update<T> } & Own<UpdateOptions> }
  | { updateMany: { filter: Filter<T>; update: Update<T> } & Own<UpdateOptions> }
  | { replaceOne: { filter: Filter<T>; replacement: Input<T> } & Own<ReplaceOptions> }
  | { deleteOne: { filter: Filter<T> } & Own<DeleteOptions> }
  | { deleteMany: { filter: Filter<T> } & Own<DeleteOptions> };

interface Compiled {
  readonly item: BulkItem;
  readonly check: Validation | undefined;
}

export function listOf<Item>(method: string, list: readonly Item[]): readonly Item[] {
  if (Array.isArray(list)) return list as readonly Item[];
  throw new TacitError('INVALID_ARGUMENT', `${method} needs an array. Wrap a single item in [].`);
}

const PARTS = {
  insertOne: new Set(['document']),
  updateOne: new Set(['filter', 'update', ...operationOptionsOf('updateOne')]),
  updateMany: new Set(['filter', 'update', ...operationOptionsOf('updateMany')]),
  replaceOne: new Set(['filter', 'replacement', ...operationOptionsOf('replaceOne')]),
  deleteOne: new Set(['filter', ...operationOptionsOf('deleteOne')]),
  deleteMany: new Set(['filter', ...operationOptionsOf('deleteMany')]),
};

function compileAt(target: ModelTarget, given: unknown, index: number, touch: boolean): Compiled {
  try {
    const [[name, body] = [''], extra] = Object.entries(Object(given) as Record<string, Document>);
    if (extra !== undefined || !Object.hasOwn(PARTS, name)) {
      throw new TacitError('INVALID_ARGUMENT', `It must have one key. Use one of: ${Object.keys(PARTS).join(', ')}.`);
    }
    return compile(target, name as keyof typeof PARTS, body as Document, touch);
  } catch (error) {
    if (!(error instanceof TacitError) || error.constructor !== TacitError) throw error;
    throw new TacitError(error.code, `Operation ${index} of bulkWrite: ${error.message}`, { cause: error.cause });
  }
}

function compile(target: ModelTarget, name: keyof typeof PARTS, body: Document, touch: boolean): Compiled {
  const { schema } = target;
  checkOptionNames(name, body, PARTS[name]);
  const { filter, update, replacement, document, ...options } = body;
  if (!touch) options.touch ??= false;
  switch (name) {
    case 'insertOne': {
      const check = new Validation(schema.name);
      const tracked = buildTracked(target, document, check);
      stamp(tracked, touch);
      const stored = codecOf(tracked.schema).encode(tracked.instance, check);
      if (!check.failed) assertInsertHasTenant(schema, stored);
      return { item: { document: stored }, check };
    }
    case 'updateOne':
    case 'updateMany':
      return asOperation(updating(target, planFor(schema, name, filter, options), update), name);
    case 'replaceOne':
      return asOperation(replacing(target, planFor(schema, name, filter, options), replacement), name);
    case 'deleteOne':
    case 'deleteMany':
      return asOperation(deleting(schema, planFor(schema, name, filter, options)), name);
  }
}

function asOperation(statement: Statement, asked: string): Compiled {
  return { item: { statement, reach: asked.endsWith('Many') ? 'Many' : 'One' }, check: statement.check };
}

/** Casts and validates every operation, then sends them together. No hook runs. */
export async function bulkWrite(
  target: ModelTarget,
  given: readonly unknown[],
  options: Document | undefined,
): Promise<BulkWriteResult> {
  if (listOf('bulkWrite', given).length === 0) {
    throw new TacitError('INVALID_ARGUMENT', 'bulkWrite got no operations. Skip the call when the list is empty.');
  }
  const compiled = Array.from(given, (operation, index) =>
    compileAt(target, operation, index, options?.touch !== false),
  );
  const validating = validateAll(
    target.schema,
    compiled.map(({ check }) => check),
  );
  if (validating !== undefined) await validating;
  const items = compiled.map(({ item }) => item);
  const statements = items.map(({ statement }) => statement);
  return await keepingRules(target, statements, options, (all) => sendKeepingKeys(target, items, all));
}

function sendKeepingKeys(
  target: ModelTarget,
  items: readonly BulkItem[],
  options: Document | undefined,
): Promise<BulkWriteResult> {
  const send = (all: Document | undefined, filter?: Document): Promise<BulkWriteResult> =>
    sendBulk(target, filter === undefined ? items : items.map((item) => withFilter(item, filter)), all);
  return (
    foreignKeysOf(target)?.run({
      statements: items.map((item) =>
        item.statement === undefined
          ? { kind: 'insert', documents: [item.document] }
          : { ...item.statement, isMany: item.reach === 'Many' },
      ),
      options,
      send,
      wrote,
      upsertedIds: (result) => Object.values<unknown>(result.upsertedIds),
    }) ?? send(options)
  );
}

function wrote({ insertedCount, matchedCount, upsertedCount, deletedCount }: BulkWriteResult): boolean {
  return insertedCount + matchedCount + upsertedCount + deletedCount !== 0;
}

function withFilter(item: BulkItem, filter: Document): BulkItem {
  return item.statement === undefined ? item : { ...item, statement: { ...item.statement, filter } };
}

function withChange(item: BulkItem, change: Document | undefined): BulkItem {
  return item.statement === undefined ? item : { ...item, statement: { ...item.statement, change } };
}

function sendBulk(
  target: ModelTarget,
  items: readonly BulkItem[],
  options: Document | undefined,
): Promise<BulkWriteResult> {
  const isInTransaction = scopeFor(target) !== undefined;
  const changes = items.map(({ statement }) => statement?.change);
  const run = keepingUpsertedIds(changes, (collection, all, sent) => {
    const sentItems = sent === changes ? items : items.map((item, position) => withChange(item, sent[position]));
    return new BulkRun({ target, schema: target.schema, collection, options: all, isInTransaction }, sentItems).send(
      (error) => translate(error, target),
    );
  });
  return crud.write(
    target,
    'bulkWrite',
    items.map(({ statement }) => statement?.filter),
    options,
    run,
    {
      wrote,
      input: items.map(({ statement }) => [statement?.filter, statement?.change]),
    },
  );
}
