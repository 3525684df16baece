import type { Document } from 'mongodb';
import { codecOf, Validation } from '../codec/index.js';
import { knownId } from '../gateway/index.js';
import type { EntitySchema } from '../schema/index.js';
import type { Instance } from './state.js';

/** A replacement takes the id of the document that it replaces, so it need not have one. */
class ValidationWithoutId extends Validation {
  idPath: string | undefined;

  override fail(path: string, message: string): void {
    if (path !== this.idPath) super.fail(path, message);
  }
}

export interface Replacement {
  /** A document, or a pipeline where the stored version or creation time has to carry over. */
  readonly change: Document | Document[];
  readonly check: Validation;
}

export function compileReplacement(
  schema: EntitySchema,
  input: unknown,
  filter: Document,
  upsert: boolean,
): Replacement {
  const { id, version, createdAt, updatedAt } = schema;
  const check = new ValidationWithoutId(schema.name);
  const codec = codecOf(schema);
  const instance = codec.build(input, check) as Instance;
  const serverHasId = !upsert || id.type.kind === 'objectId' || knownId(filter) !== undefined;
  if (instance[id.property] === undefined && serverHasId) check.idPath = id.property;

  const now = new Date();
  const keepsCreatedAt = createdAt !== undefined && instance[createdAt.property] === undefined;
  if (version !== undefined) instance[version.property] = 1;
  if (keepsCreatedAt) instance[createdAt.property] = now;
  if (updatedAt !== undefined) instance[updatedAt.property] = now;
  const document = codec.encode(instance, check);
  if (check.idPath !== undefined) delete document._id;
  if (version === undefined && !keepsCreatedAt) return { change: document, check };

  const carried: Document = {};
  if (version !== undefined) carried[version.stored] = { $add: [{ $ifNull: [`$${version.stored}`, 0] }, 1] };
  if (keepsCreatedAt) carried[createdAt.stored] = { $ifNull: [`$${createdAt.stored}`, now] };
  // $literal keeps text that starts with "$" from being read as a path.
  return { change: [{ $replaceWith: { $mergeObjects: [{ _id: '$_id' }, { $literal: document }, carried] } }], check };
}
