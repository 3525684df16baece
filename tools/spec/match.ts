import { Binary, BSON } from 'mongodb';
import { fail, lookUp, show } from './failure.js';
import { asBson, bytesOf, type Fields, isDocument, numberOf, parseExtendedJson, typeOf } from './values.js';

/** What the special operators can refer to. */
export interface References {
  saved(id: string): unknown;
  lsid(id: string): unknown;
}

interface Position {
  readonly path: string;
  /** Where extra fields are allowed: in this document, in the documents of this array, or nowhere. */
  readonly root: 'document' | 'elements' | false;
  /** Undefined where the comparison is exact, and no key is an operator. */
  readonly references: References | undefined;
}

type Operator = (operand: unknown, actual: unknown, at: Position & { references: References }) => void;

function mismatch(wanted: string, actual: unknown, { path }: Position): never {
  return fail(`${path}: expected ${wanted}, got ${show(actual)}`);
}

function badOperand(operand: unknown, { path }: Position): never {
  return fail(`${path}: the operator cannot take ${show(operand)}`);
}

const OPERATORS: Record<string, Operator> = {
  $$exists(wanted, actual, at) {
    if (typeof wanted !== 'boolean') badOperand(wanted, at);
    if (wanted !== (actual !== undefined)) mismatch(wanted ? 'a value' : 'nothing', actual, at);
  },
  $$type(operand, actual, at) {
    const types = [operand].flat().flatMap((type) => (type === 'number' ? ['int', 'long', 'double', 'decimal'] : type));
    if (!types.every((type) => Object.hasOwn(BSON.BSONType, type as string))) badOperand(operand, at);
    if (actual === undefined || !types.includes(typeOf(actual))) mismatch(`type ${types.join(' or ')}`, actual, at);
  },
  $$unsetOrMatches(expected, actual, at) {
    if (actual !== undefined) compare(expected, actual, at);
  },
  $$matchesEntity: (id, actual, at) => compare(at.references.saved(String(id)), actual, at),
  $$sessionLsid: (id, actual, at) => compare(at.references.lsid(String(id)), actual, { ...at, root: false }),
  $$matchesHexBytes(hex, actual, at) {
    const bytes = bytesOf(hex) ?? badOperand(hex, at);
    const found = actual instanceof Binary ? actual.toString('hex') : actual;
    if (!(actual instanceof Binary) || !bytes.equals(actual.value())) mismatch(`the bytes ${show(hex)}`, found, at);
  },
  $$lte(operand, actual, at) {
    const limit = numberOf(operand) ?? badOperand(operand, at);
    if (!((numberOf(actual) ?? NaN) <= limit)) mismatch(`at most ${limit}`, actual, at);
  },
  $$matchAsDocument(expected, actual, at) {
    if (typeof actual !== 'string') mismatch('a string of JSON', actual, at);
    compare(expected, parseExtendedJson(actual), { ...at, root: false });
  },
  $$matchAsRoot: (expected, actual, at) => compare(expected, actual, { ...at, root: 'document' }),
};

function compare(expected: unknown, actual: unknown, at: Position): void {
  if (isDocument(expected)) {
    const [name, ...others] = Object.keys(expected);
    const { references } = at;
    if (references === undefined || !name?.startsWith('$$') || others.length > 0) compareFields(expected, actual, at);
    else lookUp(OPERATORS, name, 'matcher')(expected[name], actual, { ...at, references });
  } else if (Array.isArray(expected)) {
    if (!Array.isArray(actual) || actual.length !== expected.length) mismatch(show(expected), actual, at);
    const root = at.root === 'elements' && 'document';
    expected.forEach((element, index) =>
      compare(element, actual[index], { ...at, root, path: `${at.path}[${index}]` }),
    );
  } else if (!isSameValue(expected, actual)) {
    mismatch(show(expected), actual, at);
  }
}

function compareFields(expected: Fields, actual: unknown, at: Position): void {
  if (!isDocument(actual)) mismatch(show(expected), actual, at);
  for (const [key, value] of Object.entries(expected)) {
    const field = Object.hasOwn(actual, key) ? actual[key] : undefined;
    compare(value, field, { ...at, root: false, path: `${at.path}.${key}` });
  }
  if (at.root === 'document') return;
  const extra = Object.keys(actual).find((key) => !Object.hasOwn(expected, key));
  if (extra !== undefined) mismatch('nothing', actual[extra], { ...at, path: `${at.path}.${extra}` });
}

function isSameValue(expected: unknown, actual: unknown): boolean {
  if (actual === undefined) return false;
  const [wanted, found] = [numberOf(expected), numberOf(actual)];
  if (wanted !== undefined && found !== undefined)
    return Object.is(wanted, found) || (wanted <= found && wanted >= found);
  return BSON.EJSON.stringify(expected, { relaxed: false }) === BSON.EJSON.stringify(actual, { relaxed: false });
}

/** Fails unless `actual` matches by the format's rules. A cursor's documents are each a root. */
export function match(
  expected: unknown,
  actual: unknown,
  path: string,
  references: References,
  isCursor = false,
): void {
  compare(expected, asBson(actual), { path, references, root: isCursor ? 'elements' : 'document' });
}

/** Fails unless the two are the same, but for the order of keys and the width of numbers. */
export function matchExactly(expected: unknown, actual: unknown, path: string): void {
  compare(expected, asBson(actual), { path, references: undefined, root: false });
}

/** Fails on an unknown matcher anywhere in `value`, also where no comparison would reach it. */
export function checkMatchers(value: unknown, isExpectation = false): void {
  if (!isDocument(value) && !Array.isArray(value)) return;
  for (const [key, field] of Object.entries(value)) {
    if (isExpectation && key.startsWith('$$')) lookUp(OPERATORS, key, 'matcher');
    checkMatchers(field, isExpectation || /^expect(Result|Error|Events)$/.test(key));
  }
}
