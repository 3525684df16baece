import { BSON, type Document } from 'mongodb';
import type { ValidationIssue } from '../../errors/index.js';
import { isByDistance } from '../filter.js';
import { type Expression, given } from './expressions.js';

/**
 * A check that depends on what is stored. The server makes the check as part of the write, and fails the write of a
 * document for which `isBroken` holds, so no other writer can come between the check and the write.
 */
export interface Guard extends ValidationIssue {
  readonly isBroken: Expression;
  /** Set where the guard stands for no rule of the model, only for a limit of a type. It earns no command of its own. */
  readonly isRemote?: boolean;
}

const MARK = 'tacit-guard-';
const MARKED = new RegExp(`'${MARK}(\\d+)-`);
const CONVERSION_FAILURE = 241;
/** A larger filter might not fit into a command twice. */
const MAX_REPEATED_BYTES = 4 * 1024 * 1024;
/**
 * True of every document. From 8.0 on, the server simplifies a filter's logic, which drops repeated conditions and
 * unwraps a `$nor`. It leaves alone a filter with a keyword that only a schema has.
 */
const KEEPS_SHAPE = { $jsonSchema: { minProperties: 1 } };

/** Gives `otherwise`, or fails at the first broken guard. MongoDB has no operator that raises an error. */
function enforcing(guards: readonly Guard[], otherwise: Expression, isQuiet = false, first = 0): Expression {
  // With constants alone, the conversion would fail already when the server optimises the expression.
  const raise = (index: number): Expression => ({ $toInt: { $concat: [`${MARK}${index}-`, { $type: '$_id' }] } });
  const branches = guards.map(({ isBroken, isRemote }, index) => ({
    case: isBroken,
    then: isQuiet && isRemote !== true ? false : raise(first + index),
  }));
  return { $switch: { branches, default: otherwise } };
}

/** The conditions that every match of a compiled filter must meet, each with one key. */
function requiredOf(filter: Document): Document[] {
  return Object.entries<unknown>(filter).flatMap(([key, operand]) => {
    const isRequired = key === '$and' || (key === '$or' && (operand as unknown[]).length === 1);
    return isRequired ? (operand as Document[]).flatMap(requiredOf) : [{ [key]: operand }];
  });
}

/** Whether a filter only tests paths. An `$or` counts, since the server may turn it into an `$in` on one path. */
function isOnPaths(filter: Document): boolean {
  return Object.entries<unknown>(filter).every(([key, operand]) =>
    key === '$or' || key === '$and' ? (operand as Document[]).every(isOnPaths) : !key.startsWith('$'),
  );
}

/**
 * Only a match may break a guard. But the server can test `$expr` ahead of another `$expr`, of parts of a
 * `$jsonSchema`, and, in a plan with an index, of every condition on a path that the index does not settle. Those are
 * therefore repeated where they come before the guards: inside the `$expr`, or in a `$nor`, which is tested earlier.
 * With `isQuiet`, a document that breaks a rule does not match, and raises no error.
 */
export function guardedFilter(filter: Document, guards: readonly Guard[], isQuiet = false): Document {
  if (guards.length === 0) return filter;
  const required = requiredOf(filter);
  const repeatsPaths =
    !isQuiet &&
    guards.some(({ isRemote }) => isRemote !== true) &&
    BSON.calculateObjectSize(filter) <= MAX_REPEATED_BYTES;
  const repeated = required.filter(
    (condition) => '$jsonSchema' in condition || (repeatsPaths && isOnPaths(condition) && !isByDistance(condition)),
  );
  const needsOrder = repeated.length > 0 || (repeatsPaths && required.length > 0);
  const ahead = needsOrder ? [{ $nor: [{ $nor: [{ $and: [...repeated, KEEPS_SHAPE] }] }] }] : [];
  const expressions = required.filter((condition) => '$expr' in condition).map(({ $expr }) => $expr as unknown);
  const enforced = enforcing(guards, true, isQuiet);
  const $expr = expressions.length === 0 ? enforced : given({ $and: expressions }, enforced);
  return { ...filter, $and: [...((filter.$and ?? []) as Document[]), ...ahead, { $expr }] };
}

/** The position of the first guard that a document breaks, or -1. */
export function firstBroken(guards: readonly Guard[]): Expression {
  return { $indexOfArray: [guards.map(({ isBroken }) => isBroken), true] };
}

/** A stage that changes nothing, and holds a pipeline's document to `guards`, whose positions count from `first`. */
export function guardingStage(guards: readonly Guard[], first = 0): Document {
  return { $set: { _id: enforcing(guards, '$_id', false, first) } };
}

/** The position of the guard that a server's error stands for, if it stands for one. */
export function brokenGuardIn(code: unknown, message: string | undefined): number | undefined {
  const position = code === CONVERSION_FAILURE ? MARKED.exec(message ?? '')?.[1] : undefined;
  return position === undefined ? undefined : Number(position);
}
