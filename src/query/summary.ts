import { Decimal128, type Document } from 'mongodb';
import { constantDefaultOf, describeType, loadValue } from '../codec/index.js';
import { type EntitySchema, type FamilyMember, type FieldType, variantsOf } from '../schema/index.js';
import { type ResolvedPath, resolvePath } from './path.js';
import type { QueryPlan } from './plan.js';
import { invalidArgument } from './values.js';

export type SummaryOperator = 'sum' | 'avg' | 'min' | 'max';

/** A pipeline that reduces the matches of a query to one value, and the way to read that value. */
export interface Summary {
  readonly pipeline: Document[];
  read(rows: readonly Document[]): unknown;
}

const NUMERIC = ['number', 'bigint', 'decimal'];
const CONTAINERS = ['map', 'embedded'];
/** The server picks the type of a sum by its operands, so the result is converted to the field's type. */
const CONVERSIONS: Record<string, string> = { number: 'double', bigint: 'long', decimal: 'decimal' };
const OVERFLOW = 'overflow';
/** The server's sum and mean pass over what is not a number, so the group also gives one such value. */
const MISFIT = { misfit: { $max: { $cond: [{ $isNumber: '$value' }, null, '$value'] } } };

function withoutArrays(type: FieldType): [item: FieldType, depth: number] {
  if (type.kind !== 'array') return [type, 0];
  const [item, depth] = withoutArrays(type.of);
  return [item, depth + 1];
}

/** The expression for the stored field `name` of the object at `holder`, or for the default that its class shows. */
function shownAt(holder: string, classes: readonly FamilyMember[], name: string): unknown {
  const value = `${holder}.${name}`;
  const [base, ...variants] = classes.map((member) => {
    const fallback = constantDefaultOf(member, name);
    if (fallback === undefined) return value;
    const field = member.byStored.get(name);
    const absent = field?.nullable === true || field?.type.kind === 'object' ? ['missing'] : ['missing', 'null'];
    const isAbsent = { $and: [{ $eq: [{ $type: holder }, 'object'] }, { $in: [{ $type: value }, absent] }] };
    return { $cond: [isAbsent, { $literal: fallback }, value] };
  });
  const branches = classes.slice(1).map(({ typeKey, variant }, index) => ({
    case: { $eq: [`${holder}.${typeKey}`, { $literal: variant }] },
    then: variants[index],
  }));
  return branches.length === 0 ? base : { $switch: { branches, default: base } };
}

/** Stages that give one document for each value that the instances show at a path, with that value as `value`. */
function valueStages(schema: EntitySchema, { steps }: ResolvedPath): Document[] {
  const stages: Document[] = [];
  let classes: readonly FamilyMember[] = [schema, ...variantsOf(schema)];
  for (const { kind, name, field, type } of steps) {
    const holder = stages.length === 0 ? '$$ROOT' : '$value';
    const value = kind === 'field' ? shownAt(holder, classes, field.stored) : `${holder}.${name}`;
    const [item, depth] = withoutArrays(type);
    stages.push({ $project: { _id: 0, value } }, ...Array.from({ length: depth }, () => ({ $unwind: '$value' })));
    if (item.kind === 'embedded') classes = item.schema.members ?? [item.schema as FamilyMember];
  }
  return stages;
}

export function compileSummary(
  schema: EntitySchema,
  plan: QueryPlan,
  operator: SummaryOperator,
  path: string,
): Summary {
  const at = resolvePath(schema, path);
  if (at.steps.some(({ kind, name }) => kind === 'index' || name.startsWith('$'))) {
    throw invalidArgument(`${operator}() cannot read ${at.label}, which has an index or a "$" key. Use aggregate().`);
  }
  const [item] = withoutArrays(at.type);
  const { kind } = item.kind === 'custom' ? (item.storedAs ?? item) : item;
  const isArithmetic = operator === 'sum' || operator === 'avg';
  if (isArithmetic ? ![...NUMERIC, 'object', 'custom'].includes(kind) : CONTAINERS.includes(kind)) {
    const remedy = isArithmetic ? 'Name a numeric field.' : 'Name a field inside it.';
    throw invalidArgument(`${operator}() cannot read ${at.label}, which holds ${describeType(item)}. ${remedy}`);
  }
  // The mean of integers has a fraction.
  const type: FieldType = operator === 'avg' && kind === 'bigint' ? { kind: 'number' } : item;
  const conversion = isArithmetic ? CONVERSIONS[type === item ? kind : type.kind] : undefined;

  const pipeline: Document[] = [{ $match: plan.filter }];
  if (plan.sort !== undefined && (plan.skip ?? plan.limit) !== undefined) pipeline.push({ $sort: plan.sort });
  if (plan.skip !== undefined) pipeline.push({ $skip: plan.skip });
  if (plan.limit !== undefined) pipeline.push({ $limit: plan.limit });
  pipeline.push(...valueStages(schema, at));
  const findsMisfit = conversion !== undefined && plan.onInvalid === undefined;
  pipeline.push({ $group: { _id: null, value: { [`$${operator}`]: '$value' }, ...(findsMisfit && MISFIT) } });
  if (conversion !== undefined) {
    pipeline.push({ $set: { value: { $convert: { input: '$value', to: conversion, onError: OVERFLOW } } } });
  }

  const zero = kind === 'decimal' ? Decimal128.fromString('0') : 0;
  const read = ([row]: readonly Document[]): unknown => {
    // Throws, since no numeric type loads a value that is not a number.
    if ((row?.misfit ?? null) !== null) loadValue(item, row?.misfit);
    if (conversion !== undefined && row?.value === OVERFLOW) {
      throw invalidArgument(
        `The ${operator} of ${at.label} is too large for ${describeType(type)}. Use aggregate() with $toDecimal.`,
      );
    }
    return loadValue(type, row?.value ?? (operator === 'sum' ? zero : null));
  };
  return { pipeline, read };
}
