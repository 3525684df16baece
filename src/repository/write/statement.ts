import type { Collection, Document } from 'mongodb';
import type { Validation } from '../../codec/index.js';
import { isServerError, TacitError, ValidationError, type ValidationIssue } from '../../errors/index.js';
import { crud, keepingUpsertedIds, scopeFor } from '../../gateway/index.js';
import { both, brokenGuardIn, type ChangedValue, type Guard, type ResultCheck } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { explain } from './operator-failures.js';

/** A write by filter, in the server's terms. It may be sent once `check` has been finished. */
export interface Statement {
  readonly kind: 'update' | 'replace' | 'delete';
  readonly filter: Document;
  readonly change: Document | undefined;
  readonly options: Document;
  readonly check?: Validation;
  /** What the filter must check of each match. */
  readonly guards?: readonly Guard[] | undefined;
  /** Set if a broken guard means that the match has another version than the replacement. */
  readonly guardsVersion?: boolean;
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
  readonly target: ModelTarget;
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

/** False under `w: 0`, where a write gives no result to go by. */
export function isAnswered({ options, collection, isInTransaction }: Run): boolean {
  const concern = (options.writeConcern ?? collection.writeConcern) as Document | undefined;
  return isInTransaction || concern?.w !== 0;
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

export const OTHER_VERSION = 'is not the version of the stored document';

/** `subject` names the replacements whose versions are not those of their matches. */
export function staleReplacement(subject: string): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    `${subject} has another version than the stored document, which has therefore not been replaced. Load the ` +
      'document and make the edit again, or leave the version out to replace whatever is stored.',
  );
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
  const errorFor = (issues: readonly ValidationIssue[]): TacitError =>
    statement.guardsVersion === true
      ? staleReplacement(`The replacement for ${schema.name}`)
      : new ValidationError(schema.name, issues);
  const write = keepingUpsertedIds<Result | Refusal>([change], async (collection, options, [sent]) => {
    try {
      return await work(
        { target, schema, collection, options, isInTransaction },
        sent === change ? statement : { ...statement, change: sent },
      );
    } catch (error) {
      if (error instanceof Refusal) return error;
      if (!isServerError(error)) throw error;
      const issue = issueIn(statement, error.code, error.message);
      throw issue === undefined ? explain(target, change, error) : errorFor([issue]);
    }
  });
  const outcome = await crud.write(target, operation, [filter], given, write, {
    wrote: (result) => !(result instanceof Refusal) && wrote(result),
    input: [filter, change],
  });
  if (outcome instanceof Refusal) throw outcome.cause ?? errorFor(outcome.issues);
  return outcome;
}
