import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../../codec/index.js';
import { isServerError } from '../../errors/index.js';
import { both, givesUniqueKey } from '../../query/index.js';
import { misfitIn } from '../read/misfits.js';
import { narrowedTo, readOptionsOf, Refusal, type Run, type Sender, type Statement } from './statement.js';

// Other code may have stored null as a version. Null loads as a missing version does, but $inc fails on null.

const TYPE_MISMATCH = 14;
const NOT_A_NUMBER = { $exists: true, $not: { $type: 'number' } };
/** Each further try takes a rival that has put another such document first. */
const TRIES = 10;

/** The stored name of the version, if the statement moves the version with `$inc`. */
function incrementedVersion({ schema }: Run, { change }: Statement): string | undefined {
  const name = schema.version?.stored;
  return name !== undefined && name in ((change?.$inc ?? {}) as Document) ? name : undefined;
}

/** What a document meets whose version the statement cannot move. */
export function oldVersionConditions(run: Run, statement: Statement): Document[] {
  const name = incrementedVersion(run, statement);
  return name === undefined ? [] : [{ [name]: NOT_A_NUMBER }];
}

/** Looks at the first match. Removes a null version from it or from all matches, and refuses one that cannot be loaded. */
async function mend(run: Run, name: string, filter: Document, reach: 'One' | 'Many'): Promise<boolean> {
  const { collection, options, schema, target } = run;
  const { session, collation, hint, let: variables, maxTimeMS } = readOptionsOf(run);
  const projection = { [name]: 1, [schema.typeKey]: 1 };
  const read: Document = { ...readOptionsOf(run), ...READ_OPTIONS, projection, sort: options.sort as unknown };
  const first = await collection.findOne(filter, read);
  if (first === null) return false;
  if (first[name] !== null) {
    const misfit = misfitIn(target, first, undefined);
    if (misfit !== undefined) throw new Refusal([], misfit);
    return false;
  }
  const nulls = both(reach === 'One' ? narrowedTo(first, filter) : filter, { [name]: { $type: 'null' } });
  const given = Object.entries<unknown>({ session, collation, hint, let: variables, maxTimeMS });
  await collection.updateMany(
    nulls,
    { $unset: { [name]: '' } },
    Object.fromEntries(given.filter(([, value]) => value !== undefined)),
  );
  return true;
}

/**
 * Sends a statement so that a null version counts as a missing one. Only a single write outside a transaction can fail
 * and be sent again. The others must find such a version without a failure.
 */
export async function pastOldVersions<Result>(
  run: Run,
  statement: Statement,
  sender: Sender<Result>,
  send: (statement: Statement) => Promise<Result>,
): Promise<Result> {
  const name = incrementedVersion(run, statement);
  if (name === undefined) return await send(statement);
  const { filter, options } = statement;

  if (sender.reach === 'Many') {
    const old = both(filter, { [name]: NOT_A_NUMBER });
    // The second look finds what is left when the nulls have gone.
    if (await mend(run, name, old, 'Many')) await mend(run, name, old, 'Many');
    return await send(statement);
  }
  if (run.isInTransaction) {
    if (options.upsert === true || options.collation !== undefined || !givesUniqueKey(run.schema, filter)) {
      await mend(run, name, filter, 'One');
      return await send(statement);
    }
    const result = await send({ ...statement, filter: both(filter, { $nor: [{ [name]: NOT_A_NUMBER }] }) });
    return !sender.hasMatched(result) && (await mend(run, name, filter, 'One')) ? await send(statement) : result;
  }
  for (let tries = 1; ; tries++) {
    try {
      return await send(statement);
    } catch (error) {
      const isOld = isServerError(error) && error.code === TYPE_MISMATCH && error.message.includes(`field '${name}'`);
      if (!isOld || tries === TRIES) throw error;
      await mend(run, name, filter, 'One');
    }
  }
}
