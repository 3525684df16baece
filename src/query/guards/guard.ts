import type { Document } from 'mongodb';
import type { ValidationIssue } from '../../errors/index.js';
import type { Expression } from './expressions.js';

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
function enforcing(guards: readonly Guard[], otherwise: Expression): Expression {
  // With constants alone, the conversion would fail already when the server optimises the expression.
  const raise = (index: number): Expression => ({ $toInt: { $concat: [`${MARK}${index}-`, { $type: '$_id' }] } });
  const branches = guards.map(({ isBroken }, index) => ({ case: isBroken, then: raise(index) }));
  return { $switch: { branches, default: otherwise } };
}

/** The server tests `$expr` after every other kind of condition, so only a match can break a guard. */
export function guardedFilter(filter: Document, guards: readonly Guard[]): Document {
  if (guards.length === 0) return filter;
  return { ...filter, $and: [...((filter.$and ?? []) as Document[]), { $expr: enforcing(guards, true) }] };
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
