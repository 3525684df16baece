import { buffer } from 'node:stream/consumers';
import { type BucketOptions, DB } from 'tacit-odm';
import { useDatabase } from '../support/harness.js';

export const MIB = 2 ** 20;
export const TRANSIENT = { errorCode: 112, errorLabels: ['TransientTransactionError'] };

export const bucket = (name?: string, options?: BucketOptions) => DB.files(name, options);
export const bytes = (text: string) => Buffer.from(text);
export const text = async (stream: AsyncIterable<Buffer>) => (await buffer(stream)).toString();

export async function* pieces(...parts: string[]) {
  for (const part of parts) yield await Promise.resolve(bytes(part));
}

export function useFiles() {
  const db = useDatabase();
  const count = (collection: string) => db.raw.collection(collection).countDocuments();
  /** How many files and chunks another client sees. */
  const counts = async (name = 'fs') => [await count(`${name}.files`), await count(`${name}.chunks`)];
  return { db, counts, files: bucket() };
}
