import type { Collection, Document } from 'mongodb';
import type { Validation } from '../../codec/index.js';
import { isServerError, ValidationError, type ValidationIssue } from '../../errors/index.js';
import { both, brokenGuardIn, givesUniqueKey, type Guard, guardedFilter } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';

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
  /** The rules that the statement breaks if it inserts. */
  readonly insertIssues?: readonly ValidationIssue[] | undefined;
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
}

const DUPLICATE_KEY = 11000;
/** The second try finds the winner of a race, unless the winner has been deleted again. */
export const UPSERT_TRIES = 3;
const MATCHES_NOTHING = { $nor: [{ _id: { $exists: true } }] };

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

/** A `ValidationError` for a broken guard, and any other error as it is. */
export function explained(error: unknown, { schema }: Run, statement: Statement): unknown {
  const issue = isServerError(error) ? issueIn(statement, error.code, error.message) : undefined;
  return issue === undefined ? error : new ValidationError(schema.name, [issue]);
}

/**
 * Whether a failure may be that of an upsert whose rival inserted first. The server tries again by itself only if the
 * filter is a unique key and nothing else, which a model's implicit conditions prevent. In a transaction, the loser
 * gets a write conflict instead.
 */
export function mayHaveLostRace(run: Run, statement: Statement, reach: 'One' | 'Many', code: unknown): boolean {
  const { filter, options } = statement;
  if (code !== DUPLICATE_KEY || options.upsert !== true || run.isInTransaction) return false;
  // Under a collation a key can match several documents, and some may have been updated.
  return (reach === 'One' || options.collation === undefined) && givesUniqueKey(run.schema, filter);
}

/** Sends a statement with its guards. A broken guard comes back as the server's error. */
export async function apply<Result>(run: Run, statement: Statement, sender: Sender<Result>): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      return await applyOnce(run, statement, sender);
    } catch (error) {
      const code = isServerError(error) ? error.code : undefined;
      if (tries === UPSERT_TRIES || !mayHaveLostRace(run, statement, sender.reach, code)) throw error;
    }
  }
}

/** The filter of an upsert cannot hold guards, so a guarded upsert is an update, and then an upsert if none matched. */
async function applyOnce<Result>(run: Run, statement: Statement, sender: Sender<Result>): Promise<Result> {
  const { filter, guards = [], insertIssues, options } = statement;
  if (options.upsert !== true) return await sender.send(guardedFilter(filter, guards), false);
  const concern = (run.options.writeConcern ?? run.collection.writeConcern) as Document | undefined;
  const isAnswered = run.isInTransaction || concern?.w !== 0;
  if (!isAnswered || (guards.length === 0 && insertIssues === undefined)) return await sender.send(filter, true);

  const result = await sender.send(guardedFilter(filter, guards), false);
  if (sender.hasMatched(result)) return result;
  if (insertIssues !== undefined) throw new ValidationError(run.schema.name, insertIssues);
  // A rival may have inserted meanwhile. A duplicate key then leads back to the guarded update.
  const mustInsert = ruleGuardsOf(statement).length > 0 && mayHaveLostRace(run, statement, sender.reach, DUPLICATE_KEY);
  return await sender.send(mustInsert ? both(filter, MATCHES_NOTHING) : filter, true);
}

const READ_OPTION_NAMES = ['session', 'collation', 'hint', 'let', 'comment', 'maxTimeMS'];

/** The options for a read that sees what the statement's write would see. */
export function readOptionsOf({ options }: Run): Document {
  const shared = Object.entries(options).filter(([name]) => READ_OPTION_NAMES.includes(name));
  return { ...Object.fromEntries(shared), readPreference: 'primary' };
}
