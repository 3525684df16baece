import type { Document } from 'mongodb';
import { loadValue } from '../../codec/index.js';
import { encodeResumeToken } from '../../gateway/index.js';
import {
  type ClassSchema,
  type EntitySchema,
  type FieldSchema,
  type FieldType,
  holdsHidden,
  variantsOf,
} from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { materializeOne } from '../read/materialize.js';
import { entitySchemaOf } from '../instance/state.js';
import type { ChangeEvent, UpdateDescription } from './types.js';

interface Declared {
  readonly path: string;
  readonly type: FieldType;
  readonly isHidden: boolean;
}

type LoadAt = (type: FieldType, value: unknown, storedPath: string) => unknown;

/** What a stored path is to the model; undefined if it declares no such field. */
function declaredAt(schema: ClassSchema, stored: string): Declared | undefined {
  let type: FieldType = { kind: 'embedded', schema };
  let isHidden = false;
  const path: string[] = [];
  for (const part of stored.split('.')) {
    if (type.kind === 'embedded') {
      const field: FieldSchema | undefined = type.schema.byStored.get(part);
      if (field === undefined) return undefined;
      path.push(field.property);
      isHidden ||= field.hidden;
      type = field.type;
    } else {
      path.push(part);
      type = type.kind === 'array' || type.kind === 'map' ? type.of : { kind: 'object' };
    }
  }
  return { path: path.join('.'), type, isHidden: isHidden || holdsHidden(type) };
}

/** `candidates` are the classes that the document may have. */
function describeUpdate(
  candidates: readonly EntitySchema[],
  raw: Partial<UpdateDescription>,
  loadAt: LoadAt,
): UpdateDescription {
  const declared = (stored: string): Declared[] => candidates.flatMap((schema) => declaredAt(schema, stored) ?? []);
  const updatedFields = {};
  for (const [stored, value] of Object.entries(raw.updatedFields ?? {})) {
    const all = declared(stored);
    if (all[0] === undefined) continue;
    const enumerable = !all.some(({ isHidden }) => isHidden);
    Object.defineProperty(updatedFields, all[0].path, { value: loadAt(all[0].type, value, stored), enumerable });
  }
  return {
    updatedFields,
    removedFields: (raw.removedFields ?? []).flatMap((stored) => declared(stored)[0]?.path ?? []),
    truncatedArrays: (raw.truncatedArrays ?? []).flatMap(({ field, newSize }) => {
      const path = declared(field)[0]?.path;
      return path === undefined ? [] : { field: path, newSize };
    }),
  };
}

/** Turns the server's event into the model's. */
export async function toEvent<T>(target: ModelTarget, raw: Document): Promise<ChangeEvent<T>> {
  const { schema } = target;
  const { _id, operationType, clusterTime, wallTime, documentKey } = raw as Record<string, unknown>;
  const event: Document = { operationType, resumeToken: encodeResumeToken(_id as Document), clusterTime };
  if (wallTime !== undefined) event.wallTime = wallTime;
  if (documentKey === undefined) return event as ChangeEvent<T>;

  const origin = { schema, stored: documentKey as Document };
  const loadAt: LoadAt = (type, value, storedPath) => loadValue(type, value, storedPath, origin);
  event.documentKey = { _id: loadAt(schema.id.type, origin.stored._id, '_id') };
  const load = async (document: unknown): Promise<object | null> => await materializeOne(target, document ?? null);
  const instance = operationType === 'delete' ? undefined : await load(raw.fullDocument);
  if (instance !== undefined) event.fullDocument = instance;
  if ('fullDocumentBeforeChange' in raw) event.fullDocumentBeforeChange = await load(raw.fullDocumentBeforeChange);
  if (operationType === 'update') {
    const candidates = instance ? [entitySchemaOf(instance, schema)] : [schema, ...variantsOf(schema)];
    event.updateDescription = describeUpdate(candidates, raw.updateDescription as Document, loadAt);
  }
  return event as ChangeEvent<T>;
}
