import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { type Batcher, idKey, writeErrorsOf } from '../../gateway/index.js';

/** Why a write of one instance matched nothing; undefined if it matched. */
export type NoMatchError = TacitError | undefined;

export interface InstanceWrite {
  readonly filter: Document;
  /** Undefined for a delete. */
  readonly update: Document | undefined;
  readonly model: string;
  readonly isVersioned: boolean;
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

export const instanceWrites: Batcher<InstanceWrite, NoMatchError> = {
  operation: 'bulkWrite',
  async run(writes, options, { namespace }) {
    const operations = writes.map(({ filter, update }) =>
      update ? { updateOne: { filter, update } } : { deleteOne: { filter } },
    );
    const { matchedCount, deletedCount } = await namespace.collection.bulkWrite(operations, options);
    const missed = writes.length - matchedCount - deletedCount;
    if (missed === 0) return writes.map(() => undefined);
    const { model, isVersioned } = writes[0] as InstanceWrite;
    throw new TacitError(
      isVersioned ? 'STALE_DOCUMENT' : 'NOT_FOUND',
      `${missed} of ${writes.length} ${model} documents that were written together had been deleted` +
        `${isVersioned ? ' or changed' : ''} since they were loaded. The server does not say which, so all fail. ` +
        'Reload instances after a query in the transaction has written their documents.',
    );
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
