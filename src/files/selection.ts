import type { Document } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { crud } from '../gateway/index.js';
import {
  checkData,
  invalidArgument,
  invalidFilter,
  isAtom,
  isPlainObject,
  isRegExp,
  keysOf,
  kindOf,
  quote,
  Trusted,
} from '../query/index.js';
import { checkFilename, checkId } from './arguments.js';
import type { Store } from './store.js';

const FIELDS = ['_id', 'filename', 'length', 'chunkSize', 'uploadDate', 'metadata'];

/** The files that a call is about: one id, or a name with all its revisions or one. */
export interface Selection {
  readonly id?: unknown;
  readonly filename?: string;
  readonly revision?: number | undefined;
  readonly filter: Document;
}

function isWrappedId(value: unknown): value is { id: unknown } {
  return isPlainObject(value) && Object.keys(value).join() === 'id';
}

export function isFilter(value: unknown): value is object {
  return Trusted.is(value) || (isPlainObject(value) && !isWrappedId(value));
}

export function revisionNeedsName(): TacitError {
  return invalidArgument('Only a filename has revisions. Pass the name, or leave the revision out.');
}

export function select(file: unknown, revision: number | undefined): Selection {
  if (revision !== undefined && !Number.isSafeInteger(revision)) {
    throw invalidArgument('revision must be a whole number: 0 for the oldest, -1 for the newest.');
  }
  if (typeof file === 'string') return { filename: file, revision, filter: { filename: checkFilename(file) } };
  if (!isWrappedId(file) && (file == null || !isAtom(file))) {
    throw invalidArgument(`A file cannot be named by ${kindOf(file)}. Pass a filename, an ObjectId or { id }.`);
  }
  if (revision !== undefined) throw revisionNeedsName();
  const id = checkId(isWrappedId(file) ? file.id : file);
  return { id, filter: { _id: { $eq: id } } };
}

export function compileFileFilter(filter: object): Document {
  if (Trusted.is(filter)) return openTrusted(filter, 'The filter');
  const conditions = keysOf(filter, 'The filter').map((path): [string, unknown] => {
    if (!FIELDS.includes(path) && !path.startsWith('metadata.')) {
      throw invalidFilter(`Files have no field ${quote(path)}. Use ${FIELDS.join(', ')} or a path under metadata.`);
    }
    const value: unknown = (filter as Document)[path];
    const subject = `The value for ${quote(path)}`;
    if (Trusted.is(value)) return [path, openTrusted(value, subject)];
    if (isRegExp(value)) throw invalidFilter(`${subject} is a RegExp. To match a pattern, use trusted({ $regex }).`);
    checkData(value, subject);
    return [path, { $eq: value }];
  });
  return Object.fromEntries(conditions);
}

function openTrusted(value: Trusted, subject: string): Document {
  const syntax = Trusted.open(value);
  if (!isPlainObject(syntax)) throw invalidFilter(`${subject} has ${kindOf(syntax)} in trusted(). Give it an object.`);
  checkData(syntax, subject);
  return syntax;
}

/** The one file selected, by default the newest. It sorts as the driver does, so that both settle a tie alike. */
export function findSelected(store: Store, selection: Selection, options: Document): Promise<Document | null> {
  const { filename, filter, revision = -1 } = selection;
  if (filename === undefined) return crud.findOne(store.files, filter, options);
  const position =
    revision < 0 ? { sort: { uploadDate: -1 }, skip: -revision - 1 } : { sort: { uploadDate: 1 }, skip: revision };
  return crud.findOne(store.files, filter, { ...options, ...position });
}

export function describeId(id: unknown): string {
  return `with the id ${typeof id === 'string' ? quote(id) : isAtom(id) ? String(id).slice(0, 80) : 'given'}`;
}

export function notFound({ name }: Store, { id, filename, revision }: Selection): TacitError {
  const which = filename === undefined ? describeId(id) : `named ${quote(filename)}`;
  const isId = filename !== undefined && /^[\da-f]{24}$/i.test(filename);
  return new TacitError(
    'NOT_FOUND',
    `File not found: the bucket "${name}" has no ${revision === undefined ? '' : `revision ${revision} of a `}file ${which}. ` +
      (isId ? 'A string is a filename: for an id, pass an ObjectId or { id }.' : 'find() lists what it holds.'),
  );
}
