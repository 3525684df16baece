import type {
  AnyBulkWriteOperation,
  BulkWriteResult,
  Collection,
  DeleteResult,
  Document,
  InsertManyResult,
  InsertOneResult,
  ModifyResult,
  UpdateResult,
} from 'mongodb';
import { type CollectionTarget, type Command, knownDocuments } from './command.js';
import { firstThroughCursor } from './first-match.js';
import { send } from './send.js';
import type { CursorCommand } from './stream.js';
import { keepingUpsertedIds } from './upserted-ids.js';

// The driver's CRUD on stored documents, as commands. Use these inside `trackCall`.

type Options = Document | undefined;
type Run<Result> = (collection: Collection, options: Document) => Promise<Result>;

export function read<Result>(
  target: CollectionTarget,
  operation: string,
  options: Options,
  run: Run<Result>,
  input?: unknown,
): Promise<Result> {
  return send({
    operation,
    target,
    access: 'read',
    options,
    input,
    run: (all) => run(target.namespace.collection, all),
  });
}

export function findCommand(target: CollectionTarget, filter: Document, options: Options): CursorCommand {
  return {
    operation: 'find',
    target,
    access: 'read',
    options,
    input: filter,
    open: (all) => target.namespace.collection.find(filter, all),
  };
}

/** Drains a cursor as one command of the queue. */
export function readAll(command: CursorCommand): Promise<Document[]> {
  return send({ ...command, run: (options) => command.open(options).toArray() });
}

export function findOne(target: CollectionTarget, filter: Document, options: Options): Promise<Document | null> {
  return read(target, 'findOne', options, (collection, all) => firstThroughCursor(collection, filter, all), filter);
}

/** `filters` name the documents that `run` may write. */
export function write<Result>(
  target: CollectionTarget,
  operation: string,
  filters: readonly (Document | undefined)[],
  options: Options,
  run: Run<Result>,
  { wrote, input }: Pick<Command<Result>, 'wrote' | 'input'> = {},
): Promise<Result> {
  const access = operation.startsWith('insert') ? 'insert' : 'write';
  const documents = knownDocuments(target, filters);
  return send({
    operation,
    target,
    access,
    options,
    documents,
    wrote,
    input,
    run: (all) => run(target.namespace.collection, all),
  });
}

export function insertOne(target: CollectionTarget, document: Document, options: Options): Promise<InsertOneResult> {
  return write(target, 'insertOne', [document], options, (collection, all) => collection.insertOne(document, all), {
    input: document,
  });
}

export function insertMany(
  target: CollectionTarget,
  documents: readonly Document[],
  options: Options,
  areOwnCopies = false,
): Promise<InsertManyResult> {
  return write(target, 'insertMany', documents, options, (collection, all) => collection.insertMany(documents, all), {
    input: areOwnCopies ? undefined : documents,
  });
}

export function update(
  target: CollectionTarget,
  operation: 'updateOne' | 'updateMany' | 'replaceOne',
  filter: Document,
  change: Document,
  options: Options,
): Promise<UpdateResult> {
  const run = keepingUpsertedIds([change], (collection, all, [sent]) =>
    collection[operation](filter, sent as Document, all),
  );
  return write(target, operation, [filter], options, run, {
    wrote: (result) => result.matchedCount + result.upsertedCount !== 0,
    input: [filter, change],
  });
}

export function remove(
  target: CollectionTarget,
  operation: 'deleteOne' | 'deleteMany',
  filter: Document,
  options: Options,
): Promise<DeleteResult> {
  const run: Run<DeleteResult> = (collection, all) => collection[operation](filter, all);
  return write(target, operation, [filter], options, run, {
    wrote: (result) => result.deletedCount !== 0,
    input: filter,
  });
}

/** `change` is undefined for `findOneAndDelete`. */
export function findAndModify(
  target: CollectionTarget,
  operation: 'findOneAndUpdate' | 'findOneAndReplace' | 'findOneAndDelete',
  filter: Document,
  change: Document | undefined,
  options: Options,
): Promise<ModifyResult | null> {
  const run = keepingUpsertedIds<ModifyResult | null>([change], (collection, given, [sent]) => {
    const all = { ...given, includeResultMetadata: true } as const;
    if (operation === 'findOneAndDelete') return collection.findOneAndDelete(filter, all);
    return collection[operation](filter, sent as Document, all);
  });
  return write(target, operation, [filter], options, run, {
    wrote: (result) => Number(result?.lastErrorObject?.n) !== 0,
    input: [filter, change],
  });
}

export function bulkWrite(
  target: CollectionTarget,
  operations: readonly AnyBulkWriteOperation[],
  options: Options,
): Promise<BulkWriteResult> {
  const bodies = operations.map((operation) => Object.values(operation)[0] as Document | undefined);
  const filters = bodies.map((body) => body?.filter as Options);
  const changes = bodies.map((body) => (body?.update ?? body?.replacement) as Document | undefined);
  const withChange = (
    operation: AnyBulkWriteOperation,
    position: number,
    change: Document | undefined,
  ): AnyBulkWriteOperation => {
    if (change === changes[position]) return operation;
    const [kind = ''] = Object.keys(operation);
    const body = { ...bodies[position], [kind === 'replaceOne' ? 'replacement' : 'update']: change };
    return { [kind]: body } as unknown as AnyBulkWriteOperation;
  };
  const run = keepingUpsertedIds(changes, (collection, all, sent) =>
    collection.bulkWrite(
      operations.map((operation, position) => withChange(operation, position, sent[position])),
      all,
    ),
  );
  const wrote = (result: BulkWriteResult): boolean =>
    result.insertedCount + result.matchedCount + result.upsertedCount + result.deletedCount !== 0;
  return write(target, 'bulkWrite', filters, options, run, { wrote, input: operations });
}
