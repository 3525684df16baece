import { describeType } from '../../codec/index.js';
import { type ClassSchema, type EntitySchema, type FieldSchema, variantsOf } from '../../schema/index.js';
import { allOf, childOf, type Expression, hasType, literal, not, ROOT } from './expressions.js';
import { Fit, needsValue } from './fits.js';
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

/**
 * What must hold before a pipeline runs. A stage that assigns a path creates the embedded objects on the way, and the
 * result does not show whether an object that lacks a required field is new, or was stored that way.
 */
export function creationGuards(schema: EntitySchema, assigned: readonly string[]): Guard[] {
  const paths = assigned.map((stored) => stored.split('.'));
  return [schema, ...variantsOf(schema)].flatMap((member) => {
    const own = member.fields.filter((field) => member === schema || !schema.fields.includes(field));
    const isMember = member === schema || { $eq: [childOf(ROOT, schema.typeKey), literal(member.variant)] };
    return own.flatMap((field) => creationGuardsFor(field, paths, ROOT, '', isMember));
  });
}

/** `paths` start at the object `holder`. */
function creationGuardsFor(
  { type, stored, property }: FieldSchema,
  paths: readonly (readonly string[])[],
  holder: Expression,
  prefix: string,
  applies: Expression,
): Guard[] {
  if (type.kind !== 'embedded') return [];
  const inside = paths.filter(([name]) => name === stored).map((names) => names.slice(1));
  // An object that is assigned as a whole is checked as a whole, in the result.
  if (inside.length === 0 || inside.some((names) => names.length === 0)) return [];
  const { schema } = type;
  const value = childOf(holder, stored);
  const path = prefix + property;
  const deeper = schema.fields.flatMap((field) => creationGuardsFor(field, inside, value, `${path}.`, applies));
  const lacking = schema.fields
    .filter((field) => !inside.some(([name]) => name === field.stored) && needsValue(schema, field))
    .map((field) => field.property);
  if (lacking.length === 0) return deeper;
  const message = `does not exist, and would be created without ${lacking.join(' and ')}; set the whole of it`;
  return [{ path, message, isBroken: allOf([applies, not(hasType(value, 'object'))]) }, ...deeper];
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
