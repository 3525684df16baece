import type { ClusterTime, Timestamp } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { Deployment, TransactionConnection } from '../connection.js';
import { TokenCodec } from './token-codec.js';

/** What version 1 of a token holds. */
interface Claim {
  readonly v: 1;
  /** Digests, since a token may travel in a cookie: of the replica set's name, and of each of its members. */
  readonly set: string;
  readonly hosts: readonly string[];
  readonly operationTime?: Timestamp;
  readonly clusterTime?: ClusterTime;
}

export type Times = Pick<Claim, 'operationTime' | 'clusterTime'>;

const LONGEST_TOKEN = 4_096;
const codec = new TokenCodec(11);
const digest = (text: string): string => codec.digest(text);

function refused(why: string): TacitError {
  return new TacitError(
    'INVALID_TOKEN',
    `The session token ${why}. Pass the unchanged result of session.token() from the same deployment, or none.`,
  );
}

export function makeToken(deployment: Deployment, { operationTime, clusterTime }: Times): string {
  const claim: Claim = {
    v: 1,
    set: digest(deployment.setName),
    hosts: deployment.hosts.map(digest),
    operationTime,
    clusterTime: deployment.kind === 'sharded' ? clusterTime : undefined,
  };
  return codec.encode(claim, { ignoreUndefined: true });
}

/** The times that a token claims. They must pass `verifyTimes` before they go anywhere near the server. */
export function readToken(deployment: Deployment, token: unknown): Times {
  const claim: Partial<Claim> | undefined =
    typeof token === 'string' && token.length <= LONGEST_TOKEN ? codec.decode(token) : undefined;
  const isTime = claim?.operationTime === undefined || claim.operationTime?._bsontype === 'Timestamp';
  if (claim?.v !== 1 || !Array.isArray(claim.hosts) || !isTime) throw refused('is damaged, or is not one');
  // One member in common is enough, so that a token outlives a change of members.
  const { hosts } = claim;
  const overlaps = deployment.hosts.length === 0 || deployment.hosts.some((host) => hosts.includes(digest(host)));
  if (claim.set !== digest(deployment.setName) || !overlaps) throw refused('comes from another deployment');
  return claim;
}

/** A server adopts any later time that a client shows it, for all its clients. So the server's own time decides. */
export async function verifyTimes(
  connection: TransactionConnection,
  { operationTime, clusterTime }: Times,
): Promise<Times> {
  if (operationTime === undefined) return {};
  const hello = await connection.client.db('admin').command({ hello: 1 }, { readPreference: 'primaryPreferred' });
  const known = hello.$clusterTime as ClusterTime | undefined;
  if (known?.clusterTime.greaterThanOrEqual(operationTime)) return { operationTime, clusterTime: known };
  // One router may lag behind another. A time that the clock has reached cannot push the cluster's ahead.
  const claimed = clusterTime?.clusterTime;
  const isPast = claimed?._bsontype === 'Timestamp' && claimed.t * 1000 <= Number(hello.localTime);
  if (connection.deployment.kind === 'sharded' && isPast && claimed.greaterThanOrEqual(operationTime)) {
    return { operationTime, clusterTime };
  }
  throw refused('names a time that this deployment has not reached');
}
