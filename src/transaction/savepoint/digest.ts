import { createHash, type Hash } from 'node:crypto';
import { isUint8Array } from 'node:util/types';
import { BSON, type Document } from 'mongodb';

/** Stands for a value that is not kept. */
export interface Digest {
  readonly hash: string;
  /** The value's size as BSON. */
  readonly bytes: number;
}

/** The parts of a server's reply that say when and where the command ran, and not what the command did. */
function withoutTimes(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || !('$clusterTime' in value)) return value;
  const { $clusterTime, operationTime, opTime, electionId, recoveryToken, ...rest } = value as Document;
  return rest;
}

/** A list is taken item by item, since all of a query's results may be larger than one BSON document can be. */
function add(hash: Hash, value: unknown): number {
  if (Array.isArray(value)) {
    hash.update(`[${value.length}`);
    return value.reduce((sum: number, item) => sum + add(hash, item), 0);
  }
  const bytes = isUint8Array(value) ? value : BSON.serialize({ value: withoutTimes(value) });
  hash.update(bytes);
  return bytes.length;
}

/** Undefined for a value that BSON cannot hold. */
export function digestOf(value: unknown): Digest | undefined {
  const hash = createHash('sha256');
  try {
    const bytes = add(hash, value);
    return { hash: hash.digest('base64'), bytes };
  } catch {
    return undefined;
  }
}
