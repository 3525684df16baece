import { castStored, UNCASTABLE } from '../../codec/index.js';
import { idKey } from '../../gateway/index.js';
import { ownsKey } from '../../query/index.js';
import {
  type ClassSchema,
  type FieldSchema,
  type FieldType,
  itemTypeOf,
  type RelationSchema,
  schemaOf,
} from '../../schema/index.js';
import { databaseOfRelated } from '../foreign-keys/placement.js';
import type { Instance } from '../instance/state.js';
import { ModelTarget } from '../target/resolver.js';

/** Keys as the related collection stores them, by their `idKey`. */
export type Keys = Map<string, unknown>;

/** The two fields that a relation matches, and where the related documents are. */
export interface Link {
  readonly relation: RelationSchema;
  readonly target: ModelTarget;
  readonly ownField: FieldSchema;
  readonly otherField: FieldSchema;
}

function relatedTarget({ schema: owner, databaseRef, concerns }: ModelTarget, relation: RelationSchema): ModelTarget {
  const schema = schemaOf(relation.target());
  return new ModelTarget(schema, databaseOfRelated(schema, owner, databaseRef), undefined, concerns);
}

export function linkOf(from: ModelTarget, owner: ClassSchema, relation: RelationSchema): Link {
  const target = relatedTarget(from, relation);
  const isOwn = ownsKey(relation);
  return {
    relation,
    target,
    ownField: (isOwn ? owner.byProperty.get(relation.key) : owner.byStored.get('_id')) as FieldSchema,
    otherField: isOwn ? target.schema.id : (target.schema.byProperty.get(relation.key) as FieldSchema),
  };
}

/** One side's key as the other side stores it. Their types may differ, and a converter takes only its own values. */
function storedKey(value: unknown, own: FieldType, other: FieldType): unknown {
  const plain = own.kind === 'custom' ? castStored(own, value) : value;
  if (plain === UNCASTABLE) return plain;
  if (other.kind !== 'custom') return castStored(other, plain);
  return own.kind === 'custom' ? plain : castStored(other.storedAs ?? own, plain);
}

/** The keys that an owner refers to or is referred to by, in its own order and with its repeats. */
export function keysOf({ ownField, otherField }: Link, owner: Instance): [name: string, stored: unknown][] {
  return [owner[ownField.property]].flat().flatMap((value): [string, unknown][] => {
    const id = value === undefined ? null : storedKey(value, itemTypeOf(ownField.type), itemTypeOf(otherField.type));
    return id === null || id === UNCASTABLE ? [] : [[idKey(id), id]];
  });
}
