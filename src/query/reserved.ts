import { type EntitySchema, variantsOf } from '../schema/index.js';
import { overlaps } from './path.js';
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

export function checkWritable(schema: EntitySchema, stored: string): void {
  for (const [name, reason] of reservedFields(schema)) {
    if (overlaps(name, stored)) {
      throw invalidUpdate(`The update for ${schema.name} writes "${name}", but ${reason}. Leave it out.`);
    }
  }
}
