import { createRequire } from 'node:module';
import { type Document, ObjectId } from 'mongodb';
import type * as Tacit from 'tacit-odm';
import { byKind, declare, type Declarer } from '../documents.js';
import { DATABASE, PLAIN_CONCERN } from './library.js';

/** The built package, as users get it. Run from source, it would pay for the loader's helpers. */
export const tacit = createRequire(import.meta.url)('../../../dist/index.cjs') as typeof Tacit;
const { BelongsTo, DB, Embedded, Entity, Field, Model } = tacit;

/** The shapes are data here, so the compiler knows the models by these few members only. */
export interface Row extends Tacit.Model {
  balance: number;
  field1: string;
  field_fk: ObjectId;
  owner?: Tacit.Ref<{ name: string }>;
}

export type RowModel = (new () => Row) & Omit<typeof Model, 'prototype'>;

function withFields<Target extends new () => object>(target: Target, fields: Document): Target {
  for (const [name, type] of Object.entries(fields)) Field(type as StringConstructor)(target.prototype as object, name);
  return target;
}

const declarer: Declarer<unknown> = {
  string: String,
  number: Number,
  date: Date,
  objectId: ObjectId,
  bytes: Buffer,
  array: (item) => [item],
  embedded(fields) {
    const target = withFields(class {}, fields);
    Embedded()(target);
    return () => target;
  },
};

export const models = byKind((kind, sample) => {
  const target = withFields(class extends Model {}, declare(sample, declarer));
  if (kind === 'linked') BelongsTo(() => models.owner, 'field_fk')(target.prototype, 'owner');
  Entity(kind)(target);
  return target as unknown as RowModel;
});

export async function connectTacit(uri: string): Promise<void> {
  await DB.connect(uri, { database: DATABASE, models: Object.values(models), writeConcern: PLAIN_CONCERN });
}
