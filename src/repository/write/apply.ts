import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../../codec/index.js';
import { isServerError } from '../../errors/index.js';
import { both, firstBroken, givesUniqueKey, guardedFilter } from '../../query/index.js';
import { audited } from './result-audit.js';
import {
  isAnswered,
  narrowedTo,
  readOptionsOf,
  Refusal,
  ruleGuardsOf,
  type Run,
  type Sender,
  type Statement,
} from './statement.js';

const DUPLICATE_KEY = 11000;
/** The second try finds the winner of a race, unless the winner has been deleted again. */
export const UPSERT_TRIES = 3;
const MATCHES_NOTHING = { $nor: [{ _id: { $exists: true } }] };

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

/** Sends a statement with its guards. A broken guard comes back as a `Refusal`, or as the server's error. */
export async function apply<Result>(run: Run, statement: Statement, sender: Sender<Result>): Promise<Result> {
  const { audit, filter } = statement;
  if (audit !== undefined)
    return await audited(audit, run, filter, sender, (only) => applyOnce(run, { ...statement, filter: only }, sender));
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
  if (options.upsert !== true) return await sendGuarded(run, statement, sender);
  if (!isAnswered(run) || (guards.length === 0 && insertIssues === undefined)) return await sender.send(filter, true);

  const result = await sendGuarded(run, statement, sender);
  if (sender.hasMatched(result)) return result;
  if (insertIssues !== undefined) throw new Refusal(insertIssues);
  // A rival may have inserted meanwhile. A duplicate key then leads back to the guarded update.
  const mustInsert = ruleGuardsOf(statement).length > 0 && mayHaveLostRace(run, statement, sender.reach, DUPLICATE_KEY);
  return await sender.send(mustInsert ? both(filter, MATCHES_NOTHING) : filter, true);
}

/**
 * A guard that the server fails would abort a transaction, and outside one would stop an update of many documents
 * halfway. In those cases a broken rule is found by reading, which a transaction's snapshot makes exact.
 */
async function sendGuarded<Result>(run: Run, statement: Statement, sender: Sender<Result>): Promise<Result> {
  const { filter, guards = [], options } = statement;
  const rules = ruleGuardsOf(statement);
  if (rules.length === 0 || (sender.reach === 'One' && !run.isInTransaction))
    return await sender.send(guardedFilter(filter, guards), false);

  const read = { ...readOptionsOf(run), ...READ_OPTIONS, projection: { broken: firstBroken(rules) } };
  const firstOf = async (matching: Document, sort?: unknown): Promise<Document | null> => {
    const first = await run.collection.findOne(matching, { ...read, sort } as Document);
    const rule = rules[Number(first?.broken)];
    if (rule !== undefined) throw new Refusal([{ path: rule.path, message: rule.message }]);
    return first;
  };
  if (run.isInTransaction && options.collation === undefined && givesUniqueKey(run.schema, filter)) {
    const result = await sender.send(guardedFilter(filter, guards, true), false);
    if (!sender.hasMatched(result)) await firstOf(filter);
    return result;
  }
  if (sender.reach === 'Many') {
    await firstOf(both(filter, { $expr: { $gte: [firstBroken(rules), 0] } }));
    return await sender.send(guardedFilter(filter, guards), false);
  }
  const first = await firstOf(filter, run.options.sort);
  return await sender.send(guardedFilter(first === null ? filter : narrowedTo(first, filter), guards), false);
}
