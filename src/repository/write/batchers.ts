import type { Collection, Document } from 'mongodb';
import { READ_OPTIONS, sameStored } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { type Batcher, idKey, writeErrorsOf } from '../../gateway/index.js';

/** Why a write of one instance matched nothing; undefined if it matched. */
export type NoMatchError = TacitError | undefined;

/** Undefined if the document was as loaded. Otherwise the error for the caller to throw, or what a merge has stored. */
export type WriteOutcome = NoMatchError | { readonly merged: Document };

/** What a batch needs for an update that assumes something of the stored document. */
interface Guarded {
  readonly stored: Document;
  /** The stored fields that the update assumes something of. */
  readonly names: readonly string[];
  /** Whether an earlier command of the transaction may have changed the document. No other writer can have. */
  mayHaveRival(): boolean;
}

export interface InstanceWrite {
  readonly guarded: Guarded | undefined;
  readonly filter: Document;
  /** Undefined for a delete. */
  readonly update: Document | Document[] | undefined;
  readonly model: string;
  readonly isVersioned: boolean;
  /** Sends the write by itself, with its guard. */
  readonly run: (options: Document) => Promise<WriteOutcome>;
}

function succeededBefore(error: unknown): undefined[] | undefined {
  const [failed] = writeErrorsOf(error);
  return failed && new Array<undefined>(failed.index).fill(undefined);
}

export const inserts: Batcher<Document, undefined> = {
  operation: 'insertMany',
  async run(documents, options, { namespace }) {
    await namespace.collection.insertMany(documents, options);
    return documents.map(() => undefined);
  },
  resultsBefore: succeededBefore,
};

/** Whether a document differs from its snapshot where a guard looks. It takes one query at most. */
async function hasContested(
  collection: Collection,
  writes: readonly InstanceWrite[],
  options: Document,
): Promise<boolean> {
  const atRisk = writes.flatMap(({ guarded }) => (guarded?.mayHaveRival() === true ? guarded : []));
  if (atRisk.length === 0) return false;
  const filter: Document = { _id: { $in: atRisk.map(({ stored }) => stored._id as unknown) } };
  const documents = await collection
    .find(filter, { ...options, ...READ_OPTIONS, batchSize: atRisk.length + 1 })
    .toArray();
  const found = new Map<string, Document>(documents.map((document) => [idKey(document._id), document]));
  const isAsLoaded = ({ stored, names }: Guarded): boolean =>
    names.every((name) => sameStored(stored[name], found.get(idKey(stored._id))?.[name]));
  return !atRisk.every(isAsLoaded);
}

async function writeTogether(
  collection: Collection,
  writes: readonly InstanceWrite[],
  options: Document,
): Promise<undefined[]> {
  const operations = writes.map(({ filter, update }) =>
    update ? { updateOne: { filter, update } } : { deleteOne: { filter } },
  );
  const { matchedCount, deletedCount } = await collection.bulkWrite(operations, options);
  const missed = writes.length - matchedCount - deletedCount;
  if (missed === 0) return writes.map(() => undefined);
  const { model, isVersioned } = writes[0] as InstanceWrite;
  throw new TacitError(
    isVersioned ? 'STALE_DOCUMENT' : 'NOT_FOUND',
    `${missed} of ${writes.length} ${model} documents that were written together had been deleted` +
      `${isVersioned ? ' or changed' : ''} since they were loaded. The server does not say which, so all fail. ` +
      'Reload instances after a query in the transaction has written their documents.',
  );
}

/** A bulk write does not say which of its writes missed, so if a guard may fail, each write is sent by itself. */
export const instanceWrites: Batcher<InstanceWrite, WriteOutcome> = {
  operation: 'bulkWrite',
  async run(all, options, { namespace }) {
    const isContested = await hasContested(namespace.collection, all, options);
    if (!isContested) return await writeTogether(namespace.collection, all, options);
    const outcomes: WriteOutcome[] = [];
    for (const write of all) {
      outcomes.push(await write.run(options));
    }
    return outcomes;
  },
  resultsBefore: succeededBefore,
};

export interface Lookup {
  readonly id: unknown;
  readonly key: string;
  /** The model's implicit conditions, the same throughout a batch. */
  readonly scope: Document | undefined;
}

export const lookups: Batcher<Lookup, Document | null> = {
  operation: 'find',
  async run(wanted, given, { namespace: { collection } }) {
    const options = { ...given, ...READ_OPTIONS };
    const { scope } = wanted[0] as Lookup;
    const filter: Document = { _id: { $in: wanted.map(({ id }) => id) }, ...scope };
    const documents = await collection.find(filter, { ...options, batchSize: wanted.length + 1 }).toArray();
    const found = new Map<string, Document>(documents.map((document) => [idKey(document._id), document]));
    const results = wanted.map(({ key }) => found.get(key) ?? null);
    // The server may take ids to be equal that differ here, under a collation or across numeric types.
    const loose = new Set(wanted.map(({ key }) => key.toLowerCase()));
    if (results.filter(Boolean).length === found.size && loose.size === wanted.length) return results;
    for (const [index, { id }] of wanted.entries()) {
      results[index] ??= await collection.findOne({ _id: id, ...scope } as Document, options);
    }
    return results;
  },
};
