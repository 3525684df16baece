import type { DBRef, Document } from 'mongodb';
import type { CopiedPart, DocumentEdits, Edit, ItemEdits, KeyEdits } from '../diff/edit.js';
import { knownByIdIn } from '../diff/element-identity.js';
import { type Doc, isDate, isList, isPlain } from '../values.js';
import { withExactText } from './exact-text.js';
import { comparesExactly } from './exactness.js';
import { childOf, type Expression, fitsInPath, literal, MANY, named, namedDocument } from './expressions.js';

function hasType(value: Expression, type: string): Document {
  return { $eq: [{ $type: value }, type] };
}

/** Unlike `$and`, `$cond` is sure not to evaluate `conditions`, which would throw on a value of another type. */
function provided(test: Document, conditions: Document | undefined): Document {
  return conditions === undefined ? test : { $cond: [test, conditions, false] };
}

function allOf(conditions: readonly (Document | undefined)[]): Document | undefined {
  const given: Document[] = [];
  for (const condition of conditions) {
    if (condition !== undefined) for (const part of (condition.$and ?? [condition]) as Document[]) given.push(part);
  }
  return given.length > 1 ? { $and: given } : given[0];
}

function holdsPairs(document: string, entries: readonly [string, unknown][]): Document | undefined {
  if (entries.length === 0) return undefined;
  return { $setIsSubset: [literal(entries.map(([k, v]) => ({ k, v }))), { $objectToArray: document }] };
}

/** That the array holds `expected`'s elements at `positions`, which ascend. Neighbours are compared in one piece. */
function holdsElements(array: string, expected: readonly unknown[], positions: readonly number[]): Document[] {
  const conditions: Document[] = [];
  const runs: { start: number; elements: unknown[] }[] = [];
  for (const at of positions) {
    const run = runs.at(-1);
    if (!comparesExactly(expected[at])) conditions.push(equals(childOf(array, at), expected[at]));
    else if (run !== undefined && run.start + run.elements.length === at) run.elements.push(expected[at]);
    else runs.push({ start: at, elements: [expected[at]] });
  }
  return conditions.concat(
    runs.map(({ start, elements }) => ({ $eq: [{ $slice: [array, start, elements.length] }, literal(elements)] })),
  );
}

function equalsDocument(path: string, expected: Doc): Document {
  const entries = Object.entries(expected).filter(([, value]) => value !== undefined);
  const inexact = entries.filter(([, value]) => !comparesExactly(value));
  const defined = { $filter: { input: { $objectToArray: path }, cond: { $ne: [{ $type: '$$this.v' }, 'undefined'] } } };
  const others = (document: string): Document => ({
    $and: inexact.map(([key, value]) => equals(childOf(document, key), value)),
  });
  const conditions = [
    { $eq: [{ $size: defined }, entries.length] },
    holdsPairs(
      path,
      entries.filter(([, value]) => comparesExactly(value)),
    ),
    inexact.length === 0 ? undefined : namedDocument(path, inexact.length, others),
  ];
  return provided(hasType(path, 'object'), allOf(conditions));
}

/** That `value` would decode as `expected`, a part of a snapshot. Null stands for a missing value too. */
function equals(value: Expression, expected: unknown): Document {
  if (expected === undefined || expected === null) return { $eq: [{ $ifNull: [value, null] }, null] };
  if (comparesExactly(expected)) return { $eq: [value, literal(expected)] };
  if (isDate(expected)) return hasType(value, 'date');
  return named(value, (path) => {
    if (isPlain(expected)) return equalsDocument(path, expected);
    if (isList(expected)) {
      const size = { $eq: [{ $size: path }, expected.length] };
      return provided({ $isArray: [path] }, allOf([size, ...holdsElements(path, expected, [...expected.keys()])]));
    }
    // The driver splits a DBRef's collection at a dot, and decodes a DBPointer as a DBRef too.
    const { oid, fields } = expected as DBRef;
    const known = Object.entries({ $id: oid, ...fields }).map(([key, item]) => equals(childOf(path, key), item));
    return { $cond: [hasType(path, 'object'), allOf(known), hasType(path, 'dbPointer')] };
  });
}

/** The guards of many assignments as two set operations, since the server would scan the subdocument for each. */
function guardOfManyKeys(path: string, children: KeyEdits['children']): Document | undefined {
  const present: [string, unknown][] = [];
  const absent: string[] = [];
  const others: [string, Edit][] = [];
  for (const [key, child] of children) {
    if (child.kind === 'assign' && !child.isGuarded) continue;
    if (child.isGuarded && child.before === undefined) absent.push(key);
    else if (child.isGuarded && comparesExactly(child.before)) present.push([key, child.before]);
    else others.push([key, child]);
  }
  const keys = { $map: { input: { $objectToArray: path }, in: '$$this.k' } };
  const guardOfOthers = (document: string): Document => ({
    $and: others.map(([key, child]) => guardOfEdit(child, childOf(document, key))),
  });
  return allOf([
    holdsPairs(path, present),
    absent.length === 0 ? undefined : { $eq: [{ $setIntersection: [literal(absent), keys] }, []] },
    others.length === 0 ? undefined : namedDocument(path, others.length, guardOfOthers),
  ]);
}

function guardOfKeys(path: string, { children }: KeyEdits): Document {
  const inner =
    children.size > MANY
      ? guardOfManyKeys(path, children)
      : allOf([...children].map(([key, child]) => guardOfEdit(child, childOf(path, key))));
  // A path never throws, and a flat list stays within the server's limit on nesting however deep the edit is.
  const isFlat = children.size <= MANY && [...children.keys()].every(fitsInPath);
  return isFlat ? (allOf([hasType(path, 'object'), inner]) as Document) : provided(hasType(path, 'object'), inner);
}

/** An edited element must be the one that was loaded: by its `_id` if it has one, and else by all that it holds. */
function guardOfItems(path: string, { before, children, appended, isOpenEnded }: ItemEdits): Document {
  const hasId = knownByIdIn(before);
  const conditions: (Document | undefined)[] = [];
  const whole: number[] = [];
  if (appended.length > 0 && isOpenEnded !== true) conditions.push({ $eq: [{ $size: path }, before.length] });
  for (const [at, child] of children) {
    if (child.kind !== 'keys' || child.isGuarded || !hasId(at)) whole.push(at);
    else {
      const hasSameId = (element: string): Document => equals(childOf(element, '_id'), child.before._id);
      conditions.push(
        named(childOf(path, at), (element) => ({ $and: [guardOfKeys(element, child), hasSameId(element)] })),
      );
    }
  }
  return provided({ $isArray: [path] }, allOf(conditions.concat(holdsElements(path, before, whole))));
}

function guardOfEdit(edit: Edit, value: Expression): Document | undefined {
  if (edit.isGuarded) return equals(value, edit.before);
  if (edit.kind === 'assign') return undefined;
  return named(value, (path) => (edit.kind === 'keys' ? guardOfKeys(path, edit) : guardOfItems(path, edit)));
}

function guardOfCopy(part: CopiedPart, value: Expression = '$$ROOT', depth = 0): Document {
  const key = part.path[depth];
  if (key === undefined) return equals(value, part.before);
  return named(value, (container) =>
    provided(
      hasType(container, typeof key === 'number' ? 'array' : 'object'),
      guardOfCopy(part, childOf(container, key), depth + 1),
    ),
  );
}

/**
 * An `$expr` that holds while the document is as `edits` take it to be; undefined if they assume nothing.
 * `mayBeCollated` is for a command that runs under its collection's collation.
 */
export function guardOf({ fields, copied }: DocumentEdits, mayBeCollated = false): Document | undefined {
  const conditions: (Document | undefined)[] = copied.map((part) => guardOfCopy(part));
  for (const [name, edit] of fields) conditions.push(guardOfEdit(edit, `$${name}`));
  const guard = allOf(conditions);
  return mayBeCollated ? (withExactText(guard) as Document | undefined) : guard;
}
