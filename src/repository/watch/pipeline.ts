import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { checkPipeline } from '../../gateway/index.js';
import { classFilterOf } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { LOCK_FIELD } from '../read/lock.js';
import type { WatchOptions } from './types.js';

/** `lockForUpdate` sets a field and removes it again, which changes nothing. */
const WITHOUT_LOCKS = {
  $match: {
    [`updateDescription.updatedFields.${LOCK_FIELD}`]: { $exists: false },
    'updateDescription.removedFields': { $ne: LOCK_FIELD },
  },
};

/** Without a pre-image, nothing tells which class a deleted document had, so every variant hears of it. */
function variantStage({ typeKey, name }: EntitySchema, isOwn: unknown, { fullDocument }: WatchOptions): Document {
  if (fullDocument === 'default' || fullDocument === 'whenAvailable') {
    throw new TacitError(
      'INVALID_ARGUMENT',
      `${name} is a variant, and only an update's document tells whether it is one. Use fullDocument: 'updateLookup' ` +
        "or 'required', or watch the root class.",
    );
  }
  const $or = [
    { [`fullDocument.${typeKey}`]: isOwn },
    { [`fullDocumentBeforeChange.${typeKey}`]: isOwn, fullDocument: null },
    { operationType: { $nin: ['insert', 'update', 'replace'] }, fullDocumentBeforeChange: null },
  ];
  return { $match: { $or } };
}

/** On the server, so that the user's `$match` sees the events that the loop will. */
function softDeleteStages(field: string): Document[] {
  const isSet = (path: string): Document => ({ $gt: [`$${path}.${field}`, null] });
  const isReplacedByDeleted = { $and: [{ $eq: ['$operationType', 'replace'] }, isSet('fullDocument')] };
  const deletes = { $or: [isSet('updateDescription.updatedFields'), isReplacedByDeleted] };
  return [
    { $match: { $or: [{ operationType: { $ne: 'insert' } }, { [`fullDocument.${field}`]: null }] } },
    {
      $set: {
        operationType: { $cond: [deletes, 'delete', '$operationType'] },
        fullDocument: { $cond: [isSet('fullDocument'), null, '$fullDocument'] },
      },
    },
  ];
}

/** The stages that narrow a collection's events to a model's, then the user's own. */
export function watchPipeline(schema: EntitySchema, pipeline: readonly Document[], options: WatchOptions): Document[] {
  if (checkPipeline(pipeline).some((stage) => Object.keys(stage).join() !== '$match')) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'watch takes only $match stages, since an instance made of a reshaped document would not be safe to save. ' +
        "Reshape the events in the loop, or use the driver's watch through db.client.",
    );
  }
  const stages: Document[] = [WITHOUT_LOCKS];
  const isOwn: unknown = classFilterOf(schema, true)?.[schema.typeKey];
  if (isOwn !== undefined) stages.push(variantStage(schema, isOwn, options));
  if (schema.deletedAt !== undefined && options.withDeleted !== true) {
    stages.push(...softDeleteStages(schema.deletedAt.stored));
  }
  return [...stages, ...pipeline];
}
