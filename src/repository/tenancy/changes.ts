import type { CollectionInfo, Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { send } from '../../gateway/index.js';
import { invalidArgument } from '../../query/index.js';
import type { FieldSchema } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { storedTenantOf, tenantCondition } from './ambient-tenant.js';

/** Marks a change of which the server cannot tell the tenant. */
const UNATTRIBUTED = '_tacitUnattributed';

/** What confines a change stream to one tenant. Only its pre-image tells whose a deleted document was. */
export interface ConfinedChanges {
  readonly options: Document;
  /** Puts the tenant's stages around the model's and the caller's. */
  around(stages: readonly Document[]): Document[];
  /** Runs before the stream opens. */
  readonly prepare: () => Promise<void>;
}

async function keepPreImages(target: ModelTarget): Promise<void> {
  const { db, connection } = target.databaseRef;
  const name = target.namespace.collection.collectionName;
  const command = { collMod: name, changeStreamPreAndPostImages: { enabled: true } };
  await target.ready();
  const run = async (): Promise<void> => {
    const [found] = await db.listCollections<CollectionInfo>({ name }, { readPreference: 'primary' }).toArray();
    if ((found?.options?.changeStreamPreAndPostImages as Document | undefined)?.enabled === true) return;
    if (connection.syncs) return void (await db.command(command, { readPreference: 'primary' }));
    throw invalidArgument(
      `One tenant's changes of ${target.schema.name} cannot be watched, since "${name}" keeps no pre-images and only ` +
        `those tell whose a deleted document was. Run db.command(${JSON.stringify(command)}) in a migration.`,
    );
  };
  // It is no write to the data, and writes are held back until the stream has opened.
  await send({ operation: 'collMod', target, access: 'read', run });
}

/** Undefined if the model has no tenants, and under `ALL_TENANTS`. */
export function confineChanges(target: ModelTarget, given: Document): ConfinedChanges | undefined {
  const tenant = storedTenantOf(target.schema);
  if (tenant === undefined) return undefined;
  const { stored } = target.schema.tenant as FieldSchema;
  const isOwn = tenantCondition(tenant);
  const wantsPreImages = (given.fullDocumentBeforeChange ?? 'off') !== 'off';
  const written = `updateDescription.updatedFields.${stored}`;
  const $or = [
    { [`fullDocumentBeforeChange.${stored}`]: isOwn },
    { fullDocumentBeforeChange: null, [`fullDocument.${stored}`]: isOwn },
    { fullDocumentBeforeChange: null, fullDocument: null },
    // A raw write has given the document to this tenant.
    { [written]: isOwn },
    { operationType: 'replace', [`fullDocument.${stored}`]: isOwn },
  ];
  const has = (path: string): Document => ({ $gt: [`$${path}`, null] });
  const lacks = (path: string): Document => ({ $not: [has(path)] });
  // Unlike a text itself, its hash is the same under every collation.
  const namesOther = (path: string): Document => ({
    $or: [
      { $ne: [`$${path}`, { $literal: tenant }] },
      { $ne: [{ $toHashedIndexKey: `$${path}` }, { $toHashedIndexKey: { $literal: tenant } }] },
    ],
  });
  const isForeign = (image: string): Document => ({ $and: [has(image), namesOther(`${image}.${stored}`)] });
  const hasLeft = {
    $or: [
      { $and: [has(written), namesOther(written)] },
      { $and: [{ $eq: ['$operationType', 'replace'] }, isForeign('fullDocument')] },
    ],
  };
  const isUnattributed = { $and: [has('documentKey'), lacks('fullDocument'), lacks('fullDocumentBeforeChange')] };
  const $set = {
    operationType: { $cond: [hasLeft, 'delete', '$operationType'] },
    updateDescription: { $cond: [hasLeft, '$$REMOVE', '$updateDescription'] },
    // The lookup of an update comes later, when another tenant may have taken the id of a deleted document.
    fullDocument: { $cond: [{ $or: [hasLeft, isForeign('fullDocument')] }, null, '$fullDocument'] },
    fullDocumentBeforeChange: { $cond: [isForeign('fullDocumentBeforeChange'), null, '$fullDocumentBeforeChange'] },
    [UNATTRIBUTED]: { $cond: [isUnattributed, true, '$$REMOVE'] },
  };
  return {
    options: wantsPreImages ? {} : { fullDocumentBeforeChange: 'whenAvailable' },
    around: (stages) => [
      { $match: { $or } },
      { $set },
      ...stages,
      ...(wantsPreImages ? [] : [{ $unset: 'fullDocumentBeforeChange' }]),
    ],
    prepare: () => keepPreImages(target),
  };
}

/** Showing such an event could show another tenant's, and skipping it could lose one of the tenant's own. */
export function assertAttributed({ schema }: ModelTarget, event: Document): void {
  if (event[UNATTRIBUTED] !== true) return;
  throw new TacitError(
    'HISTORY_LOST',
    `The stream has reached a change of a ${schema.name} for which the server has no pre-image, so nothing tells ` +
      'whose it is. Read the collection anew, and watch from now.',
  );
}
