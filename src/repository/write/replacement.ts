import type { Document } from 'mongodb';
import { codecOf, Validation } from '../../codec/index.js';
import { knownId } from '../../gateway/index.js';
import { checkSeededId, type Guard, type QueryPlan } from '../../query/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { type Instance, stateOf, wasLoadedInPart } from '../instance/state.js';
import { replacementFilter, stampReplacement } from '../tenancy/statements.js';
import { OTHER_VERSION } from './statement.js';

interface Replacement {
  /** A document, or a pipeline where something of the stored one has to carry over. */
  readonly change: Document | Document[];
  readonly filter: Document;
  readonly check: Validation;
  /** Breaks for a match whose version is not the one that the replacement carries. */
  readonly versionGuard: Guard | undefined;
}

/** An instance that was loaded without a version expects none. A new instance's initialiser is no claim about a document. */
function versionGuardOf({ version, target }: EntitySchema, input: unknown, built: Instance): Guard | undefined {
  if (version === undefined || typeof input !== 'object' || input === null) return undefined;
  const { property, stored } = version;
  const isGiven = ((input as Instance)[property] ?? null) !== null;
  const isLoaded = input instanceof target && stateOf(input).stored !== undefined;
  const isInitial =
    !isLoaded && input instanceof target && (input as Instance)[property] === (new target() as Instance)[property];
  if (!isLoaded && (!isGiven || isInitial)) return undefined;
  const isBroken = { $ne: [{ $ifNull: [`$${stored}`, null] }, { $literal: isGiven ? built[property] : null }] };
  return { path: property, message: OTHER_VERSION, isBroken };
}

/** The stored names of what a loaded instance holds as the database gave it, such as a hash that no rule would pass. */
function unchangedIn(schema: EntitySchema, input: unknown): Set<string> | undefined {
  if (!(input instanceof schema.target)) return undefined;
  const { stored, source } = stateOf(input);
  if (stored === undefined || source?.isHearsay === true) return undefined;
  const names = new Set(Object.keys(stored));
  for (const field of codecOf(schema).changedFields(input, stored)) names.delete(field.stored);
  return names;
}

/** The id, the creation time and the deleted mark stay as stored unless `input` has them, whatever their initialisers give. */
export function compileReplacement(schema: EntitySchema, input: unknown, plan: QueryPlan): Replacement {
  const { id, version, createdAt, updatedAt, deletedAt, tenant } = schema;
  const check = new Validation(schema.name);
  if (wasLoadedInPart(input)) {
    check.fail('', 'was loaded only in part, so as a replacement it would erase the rest; use save() or an update');
  }
  if (plan.options?.upsert === true) checkSeededId(schema, plan.filter, check);
  const codec = codecOf(schema);
  const instance = codec.build(input, check) as Instance;
  const stays = (field: FieldSchema | undefined): field is FieldSchema =>
    field !== undefined && (Object(input) as Instance)[field.property] === undefined;

  const mayNeedId = plan.options?.upsert === true && knownId(plan.filter) === undefined;
  const serverMakesId = id.type.kind === 'objectId' && instance[id.property] === undefined;
  const versionGuard = versionGuardOf(schema, input, instance);
  const now = new Date();
  if (version !== undefined) instance[version.property] = 1;
  if (createdAt !== undefined) instance[createdAt.property] ??= now;
  const touch = plan.options?.touch !== false;
  if (updatedAt !== undefined && touch) instance[updatedAt.property] = now;
  stampReplacement(schema, instance);
  const document = codec.encode(
    instance,
    check,
    stays(id) && (!mayNeedId || serverMakesId),
    unchangedIn(schema, input),
  );

  const filter = replacementFilter(schema, plan, document);

  const carried: Document = {};
  if (tenant !== undefined && !(tenant.stored in document)) carried[tenant.stored] = `$${tenant.stored}`;
  if (version !== undefined) carried[version.stored] = { $add: [{ $ifNull: [`$${version.stored}`, 0] }, 1] };
  if (stays(createdAt)) carried[createdAt.stored] = { $ifNull: [`$${createdAt.stored}`, instance[createdAt.property]] };
  if (!touch && stays(updatedAt)) carried[updatedAt.stored] = `$${updatedAt.stored}`;
  if (plan.withDeleted && stays(deletedAt)) carried[deletedAt.stored] = `$${deletedAt.stored}`;
  if (stays(id) && '_id' in document) carried._id = '$_id';
  if (Object.keys(carried).length === 0) return { change: document, filter, check, versionGuard };
  // $literal keeps text that starts with "$" from being read as a path.
  return {
    change: [{ $replaceWith: { $mergeObjects: [{ _id: '$_id' }, { $literal: document }, carried] } }],
    filter,
    check,
    versionGuard,
  };
}
