import type { Db } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { listIndexes } from '../../gateway/index.js';
import { Inference } from './infer.js';
import { addIndexedPaths, indexDecorators } from './pulled-indexes.js';
import { addKindFields, entityOptions, kindOf } from './pulled-kind.js';
import { scan } from './scan.js';
import { Shape } from './shape.js';
import { Source } from './source.js';

export interface PullOptions {
  /** How many documents of each collection to read. Undefined for all. */
  readonly sample: number | undefined;
  readonly collections: readonly string[] | undefined;
}

/** Without a choice, leaves out views, file buckets, and the server's and Tacit's own collections. */
async function collectionsOf(db: Db, chosen: readonly string[] | undefined): Promise<string[]> {
  const listed = await db.listCollections({}, { nameOnly: true, authorizedCollections: true }).toArray();
  const names = new Set(listed.map(({ name }) => name));
  const unknown = chosen?.find((name) => !names.has(name));
  if (unknown !== undefined) {
    throw new TacitError('INVALID_ARGUMENT', `"${db.databaseName}" has no collection "${unknown}". Check the name.`);
  }
  const isOfBucket = (name: string): boolean => {
    const bucket = /^(.*)\.(?:files|chunks)$/.exec(name)?.[1];
    return bucket !== undefined && names.has(`${bucket}.files`) && names.has(`${bucket}.chunks`);
  };
  const own = listed.filter(
    ({ name, type }) => type !== 'view' && !/^(?:system\.|tacit_)|\$/.test(name) && !isOfBucket(name),
  );
  if (chosen !== undefined || own.length > 0) return [...new Set(chosen ?? own.map(({ name }) => name))].sort();
  throw new TacitError(
    'INVALID_ARGUMENT',
    `"${db.databaseName}" has no collection to write a model for. Name the database in the URI, or with --database.`,
  );
}

/** The TypeScript of a model for each collection. Each model loads every document that was read. */
export async function pullModels(db: Db, { sample, collections }: PullOptions): Promise<string> {
  const source = new Source();
  const inference = new Inference();
  for (const name of await collectionsOf(db, collections)) {
    const collection = db.collection(name);
    const shape = new Shape();
    await scan(collection, sample, (document) => shape.addDocument(document));
    const listed = await listIndexes(collection);
    const indexes = Array.isArray(listed) ? listed : [];
    addIndexedPaths(shape, indexes);
    const kind = await kindOf(collection);
    addKindFields(shape, kind);
    const entity = inference.entity(name, shape);
    source.addEntity(name, entityOptions(kind, entity), entity, indexDecorators(source, entity, indexes));
  }
  return source.toString();
}
