import { BSON, type Document } from 'mongodb';
import { checkOptionNames, messageOf } from '../errors/index.js';
import { invalidArgument, isAtom, isPlainObject, isRegExp, kindOf } from '../query/index.js';
import type { BucketOptions, DownloadOptions, FindFilesOptions, UploadOptions } from './types.js';

/** Leaves room in a 16 MiB document for the other fields. */
const MAX_PAYLOAD_BYTES = 15 * 2 ** 20;
const CONCERNS = ['readConcern', 'readPreference', 'writeConcern'];
const BUCKET_OPTIONS = new Set(['chunkSizeBytes', 'maxTransactionBytes', ...CONCERNS]);
const UPLOAD_OPTIONS = new Set(['id', 'chunkSizeBytes', 'metadata', 'onProgress', 'signal']);
const DOWNLOAD_OPTIONS = new Set(['revision', 'start', 'end', 'signal']);
const FIND_OPTIONS = new Set(['revision', 'sort', 'skip', 'limit']);
const DIRECTIONS: readonly unknown[] = [1, -1, 'asc', 'desc'];

export function checkCount(name: string, value: number | undefined, min: number, max = Infinity): void {
  if (value === undefined || (Number.isSafeInteger(value) && value >= min && value <= max)) return;
  throw invalidArgument(`${name} must be a whole number from ${min} ${max === Infinity ? 'up' : `to ${max}`}.`);
}

function checkSignal(signal: AbortSignal | undefined): void {
  if (signal === undefined || typeof (signal as AbortSignal | null)?.addEventListener === 'function') return;
  throw invalidArgument(`signal must be an AbortSignal, and is ${kindOf(signal)}. Pass controller.signal.`);
}

export function checkFilename(filename: unknown): string {
  if (typeof filename !== 'string') throw invalidArgument(`A filename must be a string, and is ${kindOf(filename)}.`);
  // UTF-8 has no form for these, so different names would be stored as one.
  if (!/\p{Surrogate}/u.test(filename)) return filename;
  throw invalidArgument('The filename holds half of a surrogate pair. Repair it with toWellFormed().');
}

export function checkId(id: unknown): unknown {
  const isData = id != null && typeof id !== 'function' && typeof id !== 'symbol' && !isRegExp(id);
  if (isData && (isAtom(id) || isPlainObject(id))) return id;
  throw invalidArgument(`A file's id cannot be ${kindOf(id)}. Use an ObjectId, a string, a number or a UUID.`);
}

export function checkBucketOptions(options: BucketOptions): void {
  checkOptionNames('files', options, BUCKET_OPTIONS);
  checkCount('chunkSizeBytes', options.chunkSizeBytes, 1, MAX_PAYLOAD_BYTES);
  if (options.maxTransactionBytes !== Infinity) checkCount('maxTransactionBytes', options.maxTransactionBytes, 0);
}

export function checkUploadOptions(options: UploadOptions<unknown>): void {
  checkOptionNames('upload', options, UPLOAD_OPTIONS);
  checkCount('chunkSizeBytes', options.chunkSizeBytes, 1, MAX_PAYLOAD_BYTES);
  checkSignal(options.signal);
  if (options.id !== undefined) checkId(options.id);
  if (options.onProgress !== undefined && typeof options.onProgress !== 'function') {
    throw invalidArgument(`onProgress must be a function, and is ${kindOf(options.onProgress)}.`);
  }
}

export function checkDownloadOptions(options: DownloadOptions): void {
  checkOptionNames('download', options, DOWNLOAD_OPTIONS);
  checkCount('start', options.start, 0);
  checkCount('end', options.end, options.start ?? 0);
  checkSignal(options.signal);
}

export function checkFindOptions(options: FindFilesOptions): void {
  checkOptionNames('find', options, FIND_OPTIONS);
  const { revision, sort, skip, limit } = options;
  checkCount('skip', skip, 0);
  checkCount('limit', limit, 1);
  if (sort !== undefined && !(isPlainObject(sort) && Object.values(sort).every((way) => DIRECTIONS.includes(way)))) {
    throw invalidArgument('sort must be an object of fields and directions, such as { uploadDate: -1 }.');
  }
  if (revision !== undefined && (sort ?? skip ?? limit) !== undefined) {
    throw invalidArgument('A revision is one file, so it goes with no sort, skip or limit. Remove one or the other.');
  }
}

/** Metadata is written last. A copy finds out now whether it can be stored, and is safe from later edits. */
export function copyMetadata(metadata: unknown): Document | undefined {
  if (metadata === undefined) return undefined;
  if (isAtom(metadata) || Array.isArray(metadata)) {
    throw invalidArgument(`metadata must be an object, and is ${kindOf(metadata)}. Wrap it: { value }.`);
  }
  try {
    const bytes = BSON.serialize(metadata as Document);
    if (bytes.length > MAX_PAYLOAD_BYTES) throw new RangeError('it is larger than 15 MiB');
    return BSON.deserialize(bytes, { promoteValues: false, bsonRegExp: true });
  } catch (error) {
    throw invalidArgument(`The metadata cannot be stored: ${messageOf(error)}. Keep it to small, plain data.`);
  }
}
