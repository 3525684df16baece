import { isDeepStrictEqual } from 'node:util';
import { constantDefaultOf } from '../../codec/index.js';
import type { ClassSchema } from '../../schema/index.js';
import type { Step } from '../path.js';
import { isPlainObject } from '../values.js';
import { allOf, childOf, hasType } from './expressions.js';
import type { Hazard } from './operator-guards.js';

// A field that a document lacks loads as its default, but the server's operators start from nothing.

/** The operators whose result does not depend on the value that they find. */
const REPLACING = ['$set', '$setOnInsert', '$unset', '$currentDate', '$rename'];

/** A hazard of the object that holds the field at the end of `steps`. */
export interface DefaultHazard extends Hazard {
  readonly steps: readonly Step[];
}

function differsAtEnd(operator: string, fallback: unknown, operand: unknown): boolean {
  if (Array.isArray(fallback)) return fallback.length > 0;
  if (operator !== '$min' && operator !== '$max') return Number(String(fallback)) !== 0;
  const [shown, given] = [fallback, operand].map((value) =>
    typeof value === 'string' ? value : Number(value instanceof Date ? value : String(value)),
  ) as [number, number];
  return operator === '$min' ? shown < given : shown > given;
}

/** Whether the update would load otherwise if it started from `fallback`, the default at the first of `steps`. */
function differs(fallback: unknown, [step, ...rest]: readonly Step[], operator: string, operand: unknown): boolean {
  const [next] = rest;
  if (fallback === undefined || fallback === null) return false;
  if (next === undefined) return !REPLACING.includes(operator) && differsAtEnd(operator, fallback, operand);
  if (!isPlainObject(fallback)) return Array.isArray(fallback) && fallback.length > 0;
  if (step?.type.kind !== 'embedded') return Object.keys(fallback).length > 0;
  // The server creates the object with one field, and the others then load as their own defaults.
  const { schema } = step.type;
  const { stored } = next.field;
  const isLost = ([key, value]: [string, unknown]): boolean =>
    key !== stored && value !== null && !isDeepStrictEqual(value, constantDefaultOf(schema, key));
  return Object.entries(fallback).some(isLost) || differs(fallback[stored], rest, operator, operand);
}

/** The fields on a path whose defaults the operator would drop from a document that lacks them. */
export function defaultHazardsOf(
  root: ClassSchema,
  steps: readonly Step[],
  operator: string,
  operand: unknown,
): DefaultHazard[] {
  return steps.flatMap(({ kind, field }, index) => {
    const holder = steps[index - 1]?.type;
    const owner = holder?.kind === 'embedded' ? holder.schema : root;
    if (kind !== 'field' || (index === steps.length - 1 && REPLACING.includes(operator))) return [];
    if (owner.byStored.get(field.stored) !== field) return [];
    if (!differs(constantDefaultOf(owner, field.stored), steps.slice(index), operator, operand)) return [];
    return {
      steps: steps.slice(0, index + 1),
      message:
        `is not stored, so ${operator} would not start from its default; store the default first, with an update ` +
        'of the documents that lack the field, or load and save()',
      isBroken: (object) => allOf([hasType(object, 'object'), hasType(childOf(object, field.stored), 'missing')]),
    };
  });
}
