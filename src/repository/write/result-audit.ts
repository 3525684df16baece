import type { Document } from 'mongodb';
import { READ_OPTIONS, Validation } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { idKey, scopeFor } from '../../gateway/index.js';
import { checkChanged } from '../../query/index.js';
import type { TransactionScope } from '../../transaction/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { inOwnTransaction } from './own-transaction.js';
import { type Audit, narrowedTo, readOptionsOf, Refusal, type Run, type Sender, type Statement } from './statement.js';

/** The matches are held in memory, and their ids go into one query. */
const MAX_MATCHES = 10_000;
const WAY_OUT = 'wrap the update in trusted() to pass the rule over';

/** Reads the matches before and after `write`. The transaction's snapshot makes both reads exact. */
export async function audited<Result>(
  audit: Audit,
  run: Run,
  filter: Document,
  sender: Sender<Result>,
  write: (filter: Document) => Promise<Result>,
): Promise<Result> {
  const { path, projection } = audit.check;
  const read = (matching: Document, options: Document): Promise<Document[]> =>
    run.collection.find(matching, { ...options, ...READ_OPTIONS, projection }).toArray();
  const isOne = sender.reach === 'One';
  const limit = isOne ? 1 : MAX_MATCHES + 1;
  const matches = await read(filter, { ...readOptionsOf(run), sort: run.options.sort as unknown, limit });
  if (matches.length > MAX_MATCHES) {
    const message =
      `The update changes ${run.schema.name}.${path}, whose rule strictUpdates checks for ${MAX_MATCHES} matches at ` +
      `most. Narrow the filter, or ${WAY_OUT}.`;
    throw new Refusal([], new TacitError('INVALID_UPDATE', message));
  }
  const result = await write(isOne && matches[0] !== undefined ? narrowedTo(matches[0], filter) : filter);

  const before = new Map(matches.map((match) => [idKey(match._id), match]));
  const ids = [...matches.map(({ _id }) => _id as unknown), ...sender.upsertedIds(result)];
  const { session } = run.options;
  for (const after of ids.length === 0 ? [] : await read({ _id: { $in: ids } }, { session: session as unknown })) {
    for (const value of audit.check.changesBetween(before.get(idKey(after._id)) ?? {}, after))
      audit.changed.push(value);
  }
  return result;
}

/**
 * Sends statements, and validates what their audits have collected. That takes a transaction, which a broken rule rolls
 * back. The rules run after the command has ended, since a validator may itself use the database.
 */
export function keepingRules<Result>(
  target: ModelTarget,
  statements: readonly (Statement | undefined)[],
  options: Document | undefined,
  send: (options: Document | undefined) => Promise<Result>,
): Promise<Result> {
  const audits = statements.flatMap((statement) => statement?.audit ?? []);
  if (audits[0] === undefined) return send(options);
  const { schema, databaseRef } = target;
  const work = async (given: Document | undefined): Promise<Result> => {
    const { attempt } = scopeFor(target) as TransactionScope;
    for (const audit of audits) audit.changed = [];
    const result = await send(given);
    const check = new Validation(schema.name);
    try {
      for (const { changed } of audits) for (const value of changed) checkChanged(value, check);
      await check.finish();
    } catch (error) {
      attempt.doom(error);
      throw error;
    }
    return result;
  };
  if (scopeFor(target) !== undefined) return work(options);
  if (schema.creation === undefined && databaseRef.connection.deployment.kind !== 'standalone')
    return inOwnTransaction(target, options, work);
  throw new TacitError(
    'INVALID_UPDATE',
    `The update changes ${schema.name}.${audits[0].check.path}, whose rule strictUpdates checks in a transaction. ` +
      'A standalone server, a time series and a capped collection have none. Set the whole field, load and save(), ' +
      `or ${WAY_OUT}.`,
  );
}
