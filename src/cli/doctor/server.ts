import { type Db, ObjectId } from 'mongodb';
import { isServerError, messageOf } from '../../errors/index.js';
import { counted } from '../terminal.js';
import { type Finding, type Hello, ok, problem, warning } from './finding.js';

const OLDEST_MAINTAINED = 7;
const UNAUTHORIZED = 13;
const USE_MAJORITY = 'Add w=majority to the URI.';

/** The checks of a deployment whose primary, or router, has answered. */
export async function checkServer(db: Db, hello: Hello, limitMS: number): Promise<Finding[]> {
  const { setName, primary = '', hosts = [], passives = [], arbiters = [] } = hello;
  const members = counted(hosts.length + passives.length + arbiters.length, 'member');
  const findings = [
    ok(
      setName === undefined
        ? 'A sharded cluster.'
        : `The replica set "${setName}" has ${members}, and ${primary} is primary.`,
    ),
    await checkVersion(db),
    await checkWriteConcern(db, hello),
  ];
  if (arbiters.length > 0) {
    findings.push(
      warning(
        `${arbiters.join(', ')} is an arbiter, which holds no data. With a member down, w: majority commits can stall, ` +
          'and a failover can lose w: 1 commits that were acknowledged.',
        'Replace the arbiter with a member that holds data.',
      ),
    );
  }
  return [...findings, await tryTransaction(db, limitMS)];
}

async function checkVersion(db: Db): Promise<Finding> {
  const info = await db
    .admin()
    .buildInfo()
    .catch((error: unknown) => ({ error }));
  if (!('version' in info))
    return warning(`The version cannot be read: ${messageOf(info.error)}.`, 'Log in, and run again.');
  const version = String(info.version);
  if (parseInt(version) >= OLDEST_MAINTAINED) return ok(`MongoDB ${version}.`);
  const lack = parseInt(version) < 5 ? ', and has no snapshot sessions' : '';
  return warning(
    `MongoDB ${version} no longer gets fixes${lack}.`,
    `In production, use ${OLDEST_MAINTAINED}.0 or later.`,
  );
}

async function checkWriteConcern(
  db: Db,
  { setName, hosts = [], passives = [], arbiters = [] }: Hello,
): Promise<Finding> {
  let w: unknown = db.client.writeConcern?.w;
  const source = w === undefined ? "The server's default write concern" : "The URI's write concern";
  if (w === undefined) {
    try {
      const { defaultWriteConcern } = await db.admin().command({ getDefaultRWConcern: 1 });
      // Before 5.0 the server reports none, and uses 1.
      w = (defaultWriteConcern as { w?: unknown } | undefined)?.w ?? 1;
    } catch (error) {
      return warning(`${source} cannot be read (${messageOf(error)}), and may be w: 1.`, USE_MAJORITY);
    }
  }
  if (w === 0) return problem(`${source} is w: 0, under which no transaction can start.`, USE_MAJORITY);
  const voters = setName === undefined ? Infinity : hosts.length + passives.length + arbiters.length;
  // One is never enough: w: 1 does not wait for the journal either.
  if (typeof w !== 'number' || (w > 1 && w > voters / 2)) return ok(`${source} is w: ${String(w)}.`);
  return warning(
    `${source} is w: ${w}, so a failover or a crash can lose a commit that was acknowledged.`,
    USE_MAJORITY,
  );
}

/** Its delete matches nothing, so it needs the right to write and yet stores nothing, not even a collection. */
async function tryTransaction(db: Db, limitMS: number): Promise<Finding> {
  const session = db.client.startSession();
  const writeConcern = db.client.writeConcern?.w === 0 ? { w: 1 } : undefined;
  try {
    session.startTransaction({ readPreference: 'primary', maxCommitTimeMS: limitMS, writeConcern });
    await db.collection('tacit_doctor').deleteOne({ _id: new ObjectId() }, { session });
    await session.commitTransaction();
    return ok(`A trial transaction in "${db.databaseName}" committed.`);
  } catch (error) {
    const fix =
      isServerError(error) && error.code === UNAUTHORIZED
        ? `Log in as a user with the readWrite role on "${db.databaseName}", or name another with --database.`
        : 'Check with rs.status() that enough members are up and in step for the write concern.';
    return problem(`A trial transaction in "${db.databaseName}" failed: ${messageOf(error)}.`, fix);
  } finally {
    await session.endSession();
  }
}
