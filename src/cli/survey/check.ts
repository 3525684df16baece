import { BSON, type Db, type Document } from 'mongodb';
import { describeType, documentOf, isPlain, loadValue } from '../../codec/index.js';
import { InvalidStoredValueError } from '../../errors/index.js';
import { needsValue } from '../../query/index.js';
import {
  type ClassSchema,
  type EntitySchema,
  type FieldSchema,
  type FieldType,
  variantsOf,
} from '../../schema/index.js';
import { scan, storedTypeOf } from './scan.js';

const SAMPLE_IDS = 3;

/** The documents that have one wrong type at one path. */
export interface Misfit {
  /** In stored names, with `*` for an array's index and for a map's key. */
  readonly path: string;
  readonly expected: string;
  /** `missing` for a required field that is not there. Such a document loads, with the field undefined. */
  readonly found: string;
  count: number;
  /** As extended JSON. */
  readonly sampleIds: unknown[];
}

export interface CollectionReport {
  readonly model: string;
  readonly collection: string;
  readonly documents: number;
  readonly unloadable: number;
  readonly misfits: Misfit[];
}

type Note = (path: string, type: FieldType, found: string) => void;

/** Reads every document of a model's collection, whatever its tenant or deleted mark. */
export async function checkModel(db: Db, schema: EntitySchema): Promise<CollectionReport> {
  const misfits = new Map<string, Misfit>();
  const variants = new Map<unknown, EntitySchema>(variantsOf(schema).map((variant) => [variant.variant, variant]));
  const walker = new Walker();
  let unloadable = 0;

  const documents = await scan(db.collection(schema.collection), undefined, (document) => {
    const own = new Set<Misfit>();
    walker.fields(variants.get(document[schema.typeKey]) ?? schema, document, '', (path, type, found) => {
      const expected = describeType(type);
      const key = JSON.stringify([path, expected, found]);
      const misfit = misfits.get(key) ?? { path, expected, found, count: 0, sampleIds: [] };
      misfits.set(key, misfit);
      own.add(misfit);
    });
    for (const misfit of own) {
      misfit.count++;
      if (misfit.sampleIds.length < SAMPLE_IDS && !schema.id.hidden)
        misfit.sampleIds.push(BSON.EJSON.serialize({ id: document._id as unknown }).id);
    }
    if ([...own].some(({ found }) => found !== 'missing')) unloadable++;
  });

  const sorted = [...misfits.values()].sort((a, b) => a.path.localeCompare(b.path, 'en') || b.count - a.count);
  return { model: schema.name, collection: schema.collection, documents, unloadable, misfits: sorted };
}

/** Loading stops at a document's first misfit. This goes on, and leaves the verdict on each value to its codec. */
class Walker {
  readonly #needed = new Map<FieldSchema, boolean>();

  fields(schema: ClassSchema, document: Document, prefix: string, note: Note): void {
    for (const field of schema.fields) {
      const { stored, type, optional, nullable } = field;
      const value: unknown = document[stored];
      if (value === undefined) {
        if (!this.#needed.has(field)) this.#needed.set(field, needsValue(schema, field));
        if (this.#needed.get(field) === true) note(prefix + stored, type, 'missing');
      } else if (value !== null || !(optional || nullable)) {
        this.#value(type, value, prefix + stored, note);
      }
    }
  }

  #value(type: FieldType, value: unknown, path: string, note: Note): void {
    if (type.kind === 'embedded' && isPlain(value)) return this.fields(type.schema, value, `${path}.`, note);
    const items = type.kind === 'map' ? documentOf(value) : type.kind === 'array' && Array.isArray(value) && value;
    if (items && 'of' in type) {
      for (const item of Object.values<unknown>(items)) this.#value(type.of, item, `${path}.*`, note);
    } else if (!loads(type, value)) {
      note(path, type, storedTypeOf(value));
    }
  }
}

function loads(type: FieldType, value: unknown): boolean {
  if (type.kind === 'object') return true;
  try {
    // On its own, a null would pass for any type.
    if (value === null || value === undefined) loadValue({ kind: 'array', of: type }, [value]);
    else loadValue(type, value);
    return true;
  } catch (error) {
    if (error instanceof InvalidStoredValueError) return false;
    throw error;
  }
}
