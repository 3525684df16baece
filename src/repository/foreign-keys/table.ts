import type { Document } from 'mongodb';
import { constantDefaultOf, READ_OPTIONS } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { type CollectionTarget, crud, type DatabaseRef, documentKey } from '../../gateway/index.js';
import { type EntitySchema, variantsOf } from '../../schema/index.js';
import { errorFieldNamesOf } from '../target/error-field-names.js';
import { type ForeignKey, linkedModels } from './graph.js';
import { databaseOfOtherEnd } from './placement.js';

/** The fields of a document that foreign keys depend on. */
export type Row = Document;

/** The ids that one write reaches are held in memory, and listed in commands of 16 MB at most. */
export const MAX_ROWS = 100_000;

export function tooManyRows({ name }: EntitySchema): TacitError {
  return new TacitError(
    'TRANSACTION_TOO_LARGE',
    `This write reaches more than ${MAX_ROWS} documents, of ${name} among others, and their foreign keys must be ` +
      'kept in one transaction. Write fewer at a time, and delete children before their parents.',
  );
}

/** Whether a row is of `schema`, which may be a variant. */
export function isOfClass(row: Row, schema: EntitySchema): boolean {
  if (schema.variant === undefined) return true;
  return [schema, ...variantsOf(schema)].some(({ variant }) => variant === row[schema.typeKey]);
}

/** The classes whose documents have a key: the class that declares the key, and its variants. */
export function classesWith({ child }: ForeignKey): EntitySchema[] {
  return [child, ...variantsOf(child)];
}

/** For a row with defaults filled in, the row as it is stored. */
const asStored = new WeakMap<Row, Row>();

/** Whether a row's key is only its class's default. */
export function isByDefault(row: Row, { field }: ForeignKey): boolean {
  return (asStored.get(row) ?? row)[field.stored] !== row[field.stored];
}

/** A root model's collection. It has no guard, so the writes that apply the rules are not judged again. */
export class Table implements CollectionTarget {
  readonly schema: EntitySchema;
  readonly databaseRef: DatabaseRef;
  readonly namespace: CollectionTarget['namespace'];
  readonly concerns = undefined;
  readonly fieldNames: CollectionTarget['fieldNames'];
  readonly keys: readonly ForeignKey[];
  readonly referrers: readonly ForeignKey[];
  /** The stored fields whose changes matter. */
  readonly watched: readonly string[];

  constructor({ root }: EntitySchema, databaseRef: DatabaseRef) {
    const links = linkedModels().get(root);
    this.schema = root;
    this.databaseRef = databaseRef;
    this.namespace = databaseRef.namespace(root.collection);
    this.fieldNames = errorFieldNamesOf(root);
    this.keys = links?.keys ?? [];
    this.referrers = links?.referrers ?? [];
    const fields = [...this.keys.map(({ field }) => field), root.deletedAt];
    this.watched = [...new Set([root.typeKey, ...fields.flatMap((field) => field?.stored ?? [])])];
  }

  related(schema: EntitySchema): Table {
    if (schema.root === this.schema) return this;
    return new Table(schema, databaseOfOtherEnd(schema, this.schema, this.databaseRef));
  }

  keyOf(id: unknown): string {
    return documentKey(this, id);
  }

  /** When a row was soft-deleted; null if it is live. */
  markOf(row: Row): unknown {
    return (this.schema.deletedAt && (row[this.schema.deletedAt.stored] as unknown)) ?? null;
  }

  withMark(row: Row, mark: unknown): Row {
    return { ...row, [this.schema.deletedAt?.stored as string]: mark };
  }

  tenantOf(row: Row): unknown {
    return (this.schema.tenant && (row[this.schema.tenant.stored] as unknown)) ?? null;
  }

  /** A row with the keys that its model shows, where a missing key counts as its default. */
  withDefaults(row: Row): Row {
    let shown = row;
    for (const key of this.keys) {
      const { stored, nullable } = key.field;
      if (row[stored] !== undefined && (row[stored] !== null || nullable)) continue;
      if (!isOfClass(row, key.child)) continue;
      const own = classesWith(key).find(({ variant }) => variant === row[this.schema.typeKey]) ?? key.child;
      const value = constantDefaultOf(own, stored);
      if (value !== undefined) shown = { ...shown, [stored]: value };
    }
    if (shown !== row) asStored.set(shown, row);
    return shown;
  }

  async read(filter: Document, options?: Document): Promise<Row[]> {
    const names = ['_id', ...this.watched, this.schema.tenant?.stored ?? '_id'];
    const projection = Object.fromEntries(names.map((name) => [name, 1]));
    const all = { limit: MAX_ROWS + 1, ...options, projection, ...READ_OPTIONS };
    const rows = await crud.readAll(crud.findCommand(this, filter, all));
    if (rows.length > MAX_ROWS) throw tooManyRows(this.schema);
    return rows.map((row) => this.withDefaults(row));
  }
}
