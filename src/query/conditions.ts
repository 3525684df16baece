import type { Document } from 'mongodb';
import { renameReferences } from './expression.js';
import { castLiteral, castMember, castOperand, equalTo, listFor } from './literal.js';
import { checkOperand, isFieldOperator, patternFor } from './operands.js';
import { elementsAt, resolveBelow, type ResolvedPath } from './path.js';
import { COPY_MARK, Trusted } from './trusted.js';
import {
  checkData,
  checkDepth,
  copiedTrusted,
  hasOperatorKey,
  invalidFilter,
  isPlainObject,
  isRegExp,
  keysOf,
  kindOf,
  quote,
} from './values.js';

/** What the paths of a filter are relative to: a model, or the elements of an array. */
export interface Subject {
  /** Starts a message, as in "The filter for Account". */
  readonly label: string;
  resolve(path: string): ResolvedPath;
}

/** Compiles conditions by path. Unless `vouched` is set, only what is inside `trusted()` is read as syntax. */
export function compileConditions(subject: Subject, filter: unknown, vouched = false, depth = 0): Document {
  checkDepth(depth, subject.label);
  if (!isPlainObject(filter)) {
    if (Trusted.is(filter)) return compileConditions(subject, Trusted.open(filter), true, depth + 1);
    throw invalidFilter(
      `${subject.label} must be a plain object, but is ${kindOf(filter)}. Pass { field: value }, or {} to match everything.`,
    );
  }
  const compiled: Document = {};
  for (const key of keysOf(filter, subject.label)) {
    if (key.startsWith('$')) {
      compiled[key] = compileRootOperator(subject, key, filter[key], vouched, depth);
    } else {
      const at = subject.resolve(key);
      compiled[at.stored] = compileCondition(at, filter[key], vouched, depth);
    }
  }
  return compiled;
}

/** Compiles the condition on one path. */
export function compileCondition(at: ResolvedPath, value: unknown, vouched = false, depth = 0): unknown {
  if (typeof value === 'object') {
    if (Trusted.is(value)) return compileSyntax(at, Trusted.open(value), depth);
    if (vouched && (isRegExp(value) || (isPlainObject(value) && hasOperatorKey(value)))) {
      return compileSyntax(at, value, depth);
    }
  }
  return equalTo(castLiteral(at, value));
}

/** Compiles what one element of an array must match, for `$elemMatch` and `$pull`. */
export function compileElementMatch(element: ResolvedPath, syntax: unknown, vouched: boolean, depth = 0): Document {
  if (Trusted.is(syntax)) return compileElementMatch(element, Trusted.open(syntax), true, depth + 1);
  const label = `The condition on the elements of ${element.label}`;
  if (!isPlainObject(syntax) || Object.keys(syntax).length === 0) {
    throw invalidFilter(`${label} is empty or not an object, and could match every one. Name a field or an operator.`);
  }
  if (vouched && Object.keys(syntax).some(isFieldOperator)) return compileOperators(element, syntax, depth + 1);
  return compileConditions({ label, resolve: (path) => resolveBelow(element, path) }, syntax, vouched, depth + 1);
}

function compileRootOperator(subject: Subject, key: string, value: unknown, vouched: boolean, depth: number): unknown {
  if (key === COPY_MARK) throw copiedTrusted(subject.label);
  if (!vouched) {
    throw invalidFilter(
      `${subject.label} has the operator ${quote(key)}. If it is your own and not a user's, wrap the filter in trusted().`,
    );
  }
  const label = `${key} in ${subject.label.replace('The', 'the')}`;
  switch (key) {
    case '$and':
    case '$or':
    case '$nor':
      if (!Array.isArray(value) || value.length === 0) {
        throw invalidFilter(`${label} needs a list of at least one filter. Leave it out when there are none.`);
      }
      return Array.from(value, (branch) => {
        const compiled = compileConditions(subject, branch, true, depth + 1);
        if (key === '$or' && Object.keys(compiled).length === 0) {
          throw invalidFilter(`${label} has an empty branch, which would match everything. Leave that branch out.`);
        }
        return compiled;
      });
    case '$expr':
      checkData(value, label);
      return renameReferences(value, (path) => subject.resolve(path).stored);
    case '$text':
      if (!isPlainObject(value) || typeof value.$search !== 'string') {
        throw invalidFilter(`${label} needs a string to search for. Pass { $search: 'words' }.`);
      }
      checkData(value, label);
      return { ...value };
    case '$jsonSchema':
    case '$comment':
      checkData(value, label);
      return value;
    default:
      throw invalidFilter(
        `${subject.label} cannot take ${quote(key)} in place of a field. ` +
          'Use $and, $or, $nor, $expr, $text, $jsonSchema or $comment, or put the operator under a field.',
      );
  }
}

function compileSyntax(at: ResolvedPath, syntax: unknown, depth: number): unknown {
  return isRegExp(syntax) ? patternFor(at, syntax) : compileOperators(at, syntax, depth + 1);
}

function compileOperators(at: ResolvedPath, syntax: unknown, depth: number): Document {
  const label = `The condition on ${at.label}`;
  checkDepth(depth, label);
  if (!isPlainObject(syntax) || Object.keys(syntax).length === 0) {
    throw invalidFilter(`${label} has no operator. Give one, such as { $gt: 5 }, or pass a value without trusted().`);
  }
  const compiled: Document = {};
  for (const operator of keysOf(syntax, label)) {
    if (operator === COPY_MARK) throw copiedTrusted(label);
    compiled[operator] = compileOperator(at, operator, syntax[operator], depth);
  }
  return compiled;
}

function compileOperator(at: ResolvedPath, operator: string, operand: unknown, depth: number): unknown {
  switch (operator) {
    case '$eq':
      return castLiteral(at, operand);
    case '$ne':
    case '$gt':
    case '$gte':
    case '$lt':
    case '$lte':
      return castOperand(at, operand);
    case '$in':
    case '$nin':
    case '$all':
      return listFor(at, operator, operand).map((member) => {
        if (isRegExp(member)) return patternFor(at, member);
        // The list may be a user's, so an $elemMatch inside $all needs a trusted() of its own.
        return operator === '$all' && Trusted.is(member)
          ? compileOperators(at, Trusted.open(member), depth + 1)
          : castMember(at, member);
      });
    case '$not':
      return compileSyntax(at, Trusted.is(operand) ? Trusted.open(operand) : operand, depth);
    case '$elemMatch': {
      const element = elementsAt(at);
      if (element === undefined) throw invalidFilter(`${at.label} is not an array. Match it without $elemMatch.`);
      return compileElementMatch(element, operand, true, depth);
    }
    default:
      return checkOperand(at, operator, operand);
  }
}
