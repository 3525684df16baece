import { type EntitySchema, variantsOf } from '../schema/index.js';
import { overlaps, type ResolvedPath } from './path.js';
import { invalidUpdate } from './values.js';

/** The stored fields that no update may write, each with the reason. */
export function reservedFields(schema: EntitySchema): [stored: string, reason: string][] {
  const reserved: [string, string][] = [['_id', 'an id never changes']];
  if (schema.version !== undefined) reserved.push([schema.version.stored, 'every update moves the version by itself']);
  if (schema.tenant !== undefined) reserved.push([schema.tenant.stored, "a document's tenant never changes"]);
  if (variantsOf(schema.root).length > 0) {
    reserved.push([schema.typeKey, 'the type key says which class a document is']);
  }
  return reserved;
}

/** Another type key alone would leave an embedded value with the fields of its old class, and without those of the new. */
export function checkKeepsClass({ steps, field, label }: ResolvedPath): void {
  const holder = steps.at(-2)?.type;
  const [base] = (holder?.kind === 'embedded' && holder.schema.members) || [];
  if (base?.typeKey !== field.stored) return;
  throw invalidUpdate(`The update writes ${label}, which says what class that value is. Set the whole value instead.`);
}

export function checkWritable(schema: EntitySchema, stored: string): void {
  for (const [name, reason] of reservedFields(schema)) {
    if (overlaps(name, stored)) {
      throw invalidUpdate(`The update for ${schema.name} writes "${name}", but ${reason}. Leave it out.`);
    }
  }
}
