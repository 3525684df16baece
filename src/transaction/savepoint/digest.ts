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

/** Every command of every transaction is digested, and most are small. Up to this size the bytes are their own digest. */
const MAX_UNHASHED_BYTES = 192;

class Digester {
  bytes = 0;
  #text = '';
  #hash: Hash | undefined;

  /** A list is taken item by item, since all of a query's results may be larger than one BSON document can be. */
  add(value: unknown): void {
    if (Array.isArray(value)) {
      this.#addText(`[${value.length},`);
      for (const item of value) this.add(item);
    } else if (value === undefined || value === null) {
      this.#addText('-');
    } else {
      const bytes = isUint8Array(value) ? value : BSON.serialize({ value: withoutTimes(value) });
      this.bytes += bytes.length;
      if (this.bytes <= MAX_UNHASHED_BYTES)
        this.#addText(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1'));
      else (this.#hash ??= createHash('sha256')).update(bytes);
    }
  }

  finish(): Digest {
    return { hash: this.#text + (this.#hash?.digest('base64') ?? ''), bytes: this.bytes };
  }

  #addText(text: string): void {
    if (this.#hash === undefined) this.#text += text;
    else this.#hash.update(text);
  }
}

/** Undefined for a value that BSON cannot hold. */
export function digestOf(value: unknown): Digest | undefined {
  const digester = new Digester();
  try {
    digester.add(value);
    return digester.finish();
  } catch {
    return undefined;
  }
}
