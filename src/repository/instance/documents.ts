import type { Document } from 'mongodb';
import { copyOfDocument, codecOf, documentFor, isPlain, Validation } from '../../codec/index.js';
import { invalidArgument, kindOf } from '../../query/index.js';
import { type Class, schemaOf } from '../../schema/index.js';
import { startLoadHooks } from '../hooks.js';
import { refuseForeignDocument } from '../tenancy/instances.js';
import { showAssignedKeys } from './assigned-relations.js';
import { entitySchemaOf, stateOf, track } from './state.js';
import { resolverOf } from './tracked-instance.js';

/**
 * An instance as MongoDB stores it: stored names and BSON values, with hidden fields and unsaved edits, and without
 * relations. The result shares nothing with the instance. Throws `VALIDATION_FAILED` for a value of the wrong type.
 *
 * @example
 * ```ts
 * import { BSON } from 'mongodb';
 *
 * const bytes = BSON.serialize(toDocument(await Account.query().firstOrFail()));
 * const cached = fromDocument(Account, BSON.deserialize(bytes));
 * ```
 */
export function toDocument(instance: object): Document {
  const schema = entitySchemaOf(instance);
  const { stored, source } = stateOf(instance);
  showAssignedKeys(instance, schema);
  const check = new Validation(schema.name);
  const document = documentFor(schema, instance, check, stored, source?.selection);
  check.finishNow();
  return copyOfDocument(document);
}

/**
 * An instance of `model` from a stored document, such as one from a cache or a pipeline. It counts as loaded, so
 * `save()` sends its changes, and fails with `STALE_DOCUMENT` if a changed field is not stored as the document had it.
 * Throws `INVALID_ARGUMENT` for a document with no `_id`, or of another variant, and `WRONG_TENANT` for one of another
 * tenant than the ambient one.
 *
 * @example
 * ```ts
 * const rows = await Account.aggregate([{ $sample: { size: 3 } }]);
 * const accounts = rows.map((row) => fromDocument(Account, row));
 * ```
 */
export function fromDocument<T extends object>(model: Class<T>, document: Document): T {
  const schema = schemaOf(model);
  if (!isPlain(document) || document._id === undefined || document._id === null) {
    const given = isPlain(document) ? 'a document with no _id' : kindOf(document);
    throw invalidArgument(`fromDocument got ${given}. Pass a stored ${schema.name}; fromJSON takes a request body.`);
  }
  const stored = copyOfDocument(document);
  refuseForeignDocument(schema, stored);
  const instance = codecOf(schema).hydrate(stored);
  const own = entitySchemaOf(instance, schema);
  if (own.variant !== undefined && stored[own.typeKey] !== own.variant) {
    throw invalidArgument(
      `fromDocument got a document that is no ${schema.name}. Pass ${schema.root.name} as the class.`,
    );
  }
  const target = resolverOf(schema).target();
  track(
    instance,
    { target, selection: undefined, outcome: undefined, mayBeUncommitted: false, isHearsay: true },
    stored,
  );
  startLoadHooks(instance, own, target);
  return instance as T;
}
