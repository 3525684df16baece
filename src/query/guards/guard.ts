import type { Document } from 'mongodb';
import type { ValidationIssue } from '../../errors/index.js';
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

/** Gives `otherwise`, or fails at the first broken guard. MongoDB has no operator that raises an error. */
function enforcing(guards: readonly Guard[], otherwise: Expression, isQuiet = false): Expression {
  // With constants alone, the conversion would fail already when the server optimises the expression.
  const raise = (index: number): Expression => ({ $toInt: { $concat: [`${MARK}${index}-`, { $type: '$_id' }] } });
  const branches = guards.map(({ isBroken, isRemote }, index) => ({
    case: isBroken,
    then: isQuiet && isRemote !== true ? false : raise(index),
  }));
  return { $switch: { branches, default: otherwise } };
}

/** The operands of `operator` that every match of a compiled filter must meet. */
function requiredOf(filter: Document, operator: string): unknown[] {
  return Object.entries<unknown>(filter).flatMap(([key, operand]) => {
    const isRequired = key === '$and' || (key === '$or' && (operand as unknown[]).length === 1);
    if (isRequired) return (operand as Document[]).flatMap((branch) => requiredOf(branch, operator));
    return key === operator ? [operand] : [];
  });
}

/**
 * The server tests `$expr` after the other conditions, so only a match can break a guard. The exceptions are another
 * `$expr` and parts of a `$jsonSchema`, which are therefore repeated where they come before the guards.
 * With `isQuiet`, a document that breaks a rule does not match, and raises no error.
 */
export function guardedFilter(filter: Document, guards: readonly Guard[], isQuiet = false): Document {
  if (guards.length === 0) return filter;
  const schemas = requiredOf(filter, '$jsonSchema').map(($jsonSchema) => ({ $nor: [{ $nor: [{ $jsonSchema }] }] }));
  const expressions = requiredOf(filter, '$expr');
  const enforced = enforcing(guards, true, isQuiet);
  const $expr = expressions.length === 0 ? enforced : given({ $and: expressions }, enforced);
  return { ...filter, $and: [...((filter.$and ?? []) as Document[]), ...schemas, { $expr }] };
}

/** The position of the first guard that a document breaks, or -1. */
export function firstBroken(guards: readonly Guard[]): Expression {
  return { $indexOfArray: [guards.map(({ isBroken }) => isBroken), true] };
}

/** A stage that changes nothing, and holds the result of an update pipeline to `guards`. */
export function guardingStage(guards: readonly Guard[]): Document {
  return { $set: { _id: enforcing(guards, '$_id') } };
}

/** The position of the guard that a server's error stands for, if it stands for one. */
export function brokenGuardIn(code: unknown, message: string | undefined): number | undefined {
  const position = code === CONVERSION_FAILURE ? MARKED.exec(message ?? '')?.[1] : undefined;
  return position === undefined ? undefined : Number(position);
}
