import type { Collection, Document } from 'mongodb';
import type { Validation } from '../../codec/index.js';
import { isServerError, type TacitError, ValidationError, type ValidationIssue } from '../../errors/index.js';
import { crud, keepingUpsertedIds, scopeFor } from '../../gateway/index.js';
import { both, brokenGuardIn, type ChangedValue, type Guard, type ResultCheck } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';

/** A write by filter, in the server's terms. It may be sent once `check` has been finished. */
export interface Statement {
  readonly kind: 'update' | 'replace' | 'delete';
  readonly filter: Document;
  readonly change: Document | undefined;
  readonly options: Document;
  readonly check?: Validation;
  /** What the filter must check of each match. */
  readonly guards?: readonly Guard[] | undefined;
  /** What a pipeline checks of its own result. */
  readonly resultGuards?: readonly Guard[] | undefined;
  /** What the program checks of the result. */
  readonly audit?: Audit | undefined;
  /** The rules that the statement breaks if it inserts. */
  readonly insertIssues?: readonly ValidationIssue[] | undefined;
}

/** Collects the values that one statement changes, for rules that the server cannot run. */
export interface Audit {
  readonly check: ResultCheck;
  changed: ChangedValue[];
}

/** What the driver calls for one statement share. They are one command of a transaction's queue. */
export interface Run {
  readonly schema: EntitySchema;
  readonly collection: Collection;
  readonly options: Document;
  readonly isInTransaction: boolean;
}

/** One of the driver's methods, given everything but the filter. */
export interface Sender<Result> {
  readonly reach: 'One' | 'Many';
  send(filter: Document, upsert: boolean): Promise<Result>;
  hasMatched(result: Result): boolean;
  upsertedIds(result: Result): unknown[];
}

export function narrowedTo({ _id }: Document, filter: Document): Document {
  return both(filter, { _id: { $eq: _id as unknown } });
}

const READ_OPTION_NAMES = ['session', 'collation', 'hint', 'let', 'comment', 'maxTimeMS'];

/** The options for a read that sees what the statement's write would see. */
export function readOptionsOf({ options }: Run): Document {
  const shared = Object.entries(options).filter(([name]) => READ_OPTION_NAMES.includes(name));
  return { ...Object.fromEntries(shared), readPreference: 'primary' };
}

/** The guards that stand for a rule of the model. */
export function ruleGuardsOf({ guards = [] }: Statement): Guard[] {
  return guards.filter(({ isRemote }) => isRemote !== true);
}

/** The broken rule that a server's error stands for, if it stands for one. */
export function issueIn(statement: Statement, code: unknown, message: string | undefined): ValidationIssue | undefined {
  const position = brokenGuardIn(code, message);
  const guard = position === undefined ? undefined : (statement.resultGuards ?? statement.guards)?.[position];
  return guard && { path: guard.path, message: guard.message };
}

/** A broken rule that Tacit found by reading, so that the server has failed nothing. A `cause` is the caller's error. */
export class Refusal extends Error {
  readonly issues: readonly ValidationIssue[];
  declare readonly cause: TacitError | undefined;

  constructor(issues: readonly ValidationIssue[], cause?: TacitError) {
    super('A write by filter would break a rule.', { cause });
    this.issues = issues;
  }
}

/**
 * Sends the driver calls of `work` as one command, and rejects with a `ValidationError` for a broken rule. A command
 * that throws dooms its transaction, so a refusal that has changed nothing leaves the command as a result.
 */
export async function sendStatement<Result>(
  target: ModelTarget,
  operation: string,
  statement: Statement,
  work: (run: Run, statement: Statement) => Promise<Result>,
  wrote: (result: Result) => boolean,
): Promise<Result> {
  const { schema } = target;
  const { filter, change, options: given } = statement;
  const isInTransaction = scopeFor(target) !== undefined;
  const write = keepingUpsertedIds<Result | Refusal>([change], async (collection, options, [sent]) => {
    try {
      return await work(
        { schema, collection, options, isInTransaction },
        sent === change ? statement : { ...statement, change: sent },
      );
    } catch (error) {
      if (error instanceof Refusal) return error;
      const issue = isServerError(error) ? issueIn(statement, error.code, error.message) : undefined;
      throw issue === undefined ? error : new ValidationError(schema.name, [issue]);
    }
  });
  const outcome = await crud.write(target, operation, [filter], given, write, {
    wrote: (result) => !(result instanceof Refusal) && wrote(result),
    input: [filter, change],
  });
  if (outcome instanceof Refusal) throw outcome.cause ?? new ValidationError(schema.name, outcome.issues);
  return outcome;
}
