import { describeType } from '../../codec/index.js';
import { type ClassSchema, type EntitySchema, type FieldSchema, variantsOf } from '../../schema/index.js';
import { allOf, childOf, type Expression, hasType, literal, not, ROOT } from './expressions.js';
import { Fit } from './fits.js';
import type { Guard } from './guard.js';

/** What must hold of a pipeline's result. `written` are stored paths; without them, it replaces the whole document. */
export function pipelineGuards(schema: EntitySchema, written: readonly string[] | undefined): Guard[] {
  return [schema, ...variantsOf(schema)].flatMap((member) => {
    const isMember = member === schema || { $eq: [childOf(ROOT, schema.typeKey), literal(member.variant)] };
    return [...new Set(written ?? member.byStored.keys())].flatMap((stored) => {
      const names = stored.split('.');
      const field = member.byStored.get(names[0] as string);
      if (field === undefined || field.role === 'id' || (member !== schema && schema.fields.includes(field))) return [];
      if (field.role === 'createdAt' && written !== undefined) return keptGuard(field);
      return guardFor(member, field, names.slice(1), ROOT, '', isMember);
    });
  });
}

function keptGuard({ property, stored }: FieldSchema): Guard {
  const isBroken = not(hasType(childOf(ROOT, stored), 'date'));
  return { path: property, message: 'is the creation time, so it must stay a date', isBroken };
}

/** Goes down through embedded objects, so that their other fields are left unchecked. */
function guardFor(
  owner: ClassSchema,
  field: FieldSchema,
  rest: readonly string[],
  holder: Expression,
  prefix: string,
  applies: Expression,
): Guard[] {
  const { type, stored, property } = field;
  const value = childOf(holder, stored);
  const path = prefix + property;
  const [next, ...further] = rest;
  if (type.kind === 'embedded' && next !== undefined) {
    const inner = type.schema.byStored.get(next);
    const isThere = allOf([applies, hasType(value, 'object')]);
    return inner === undefined ? [] : guardFor(type.schema, inner, further, value, `${path}.`, isThere);
  }
  const message = `must be ${describeType(type)} that keeps the field's rules, and the pipeline's result is not`;
  return [{ path, message, isBroken: allOf([applies, not(new Fit(true).field(owner, field, value))]) }];
}
