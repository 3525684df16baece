import { Decimal128, type Document } from 'mongodb';
import { UNCASTABLE, castStored, storedAt } from '../codec/index.js';
import type { EntitySchema } from '../schema/index.js';
import { decodeCursor, encodeCursor, invalidCursor } from './cursor.js';
import { equalTo } from './literal.js';
import { resolvePath, type ResolvedPath } from './path.js';
import { sortDocument, type SortKey } from './sort.js';
import { invalidArgument, isAtom, isNumeric, isRegExp } from './values.js';

interface Key extends SortKey {
  readonly at: ResolvedPath;
}

/** A total order of a model's documents, and positions in it. */
export class Keyset {
  readonly #keys: Key[] = [];
  readonly #order: string;

  constructor(schema: EntitySchema, sort: readonly SortKey[], collation: unknown) {
    const id = resolvePath(schema, schema.id.property);
    // With the last key's direction, one index on (key, _id) serves both ways.
    for (const { at, direction } of [...sort, { at: id, direction: sort.at(-1)?.direction ?? 1 }]) {
      checkPageable(at);
      if (!this.#keys.some((key) => key.at.stored === at.stored)) this.#keys.push({ at, direction });
      if (at.stored === '_id') break;
    }
    this.#order = JSON.stringify([schema.name, schema.collection, this.sort, collation]);
  }

  get sort(): Document {
    return sortDocument(this.#keys);
  }

  /** The property paths that a cursor is made from. */
  get paths(): string[] {
    return this.#keys.map(({ at }) => at.steps.map((step) => step.name).join('.'));
  }

  cursorAt(document: Document): string {
    const values = this.#keys.map(({ at }) => {
      const value = storedAt(document, at.stored) ?? null;
      if (!isPosition(at, value)) throw unpageable(at, 'its converter stores something other than a single value');
      return value;
    });
    return encodeCursor(this.#order, values);
  }

  /** The filter for the documents that come after a cursor. */
  after(cursor: unknown): Document {
    const values = decodeCursor(this.#order, cursor);
    if (values.length !== this.#keys.length) throw invalidCursor();

    const branches: Document[] = [];
    const ties: Document = {};
    for (const [index, key] of this.#keys.entries()) {
      const value = castPosition(key.at, values[index]);
      const condition = beyond(key, value);
      if (condition !== undefined) branches.push({ ...ties, [key.at.stored]: condition });
      ties[key.at.stored] = equalTo(value);
    }
    return branches.length === 1 ? branches[0]! : { $or: branches };
  }
}

function checkPageable(at: ResolvedPath | undefined): asserts at is ResolvedPath {
  if (at === undefined) throw invalidArgument('page() cannot sort by $textScore. Use skip() and limit() instead.');
  if (at.stored === '_id') return;
  if (at.field.hidden) throw unpageable(at, 'it is hidden, and the cursor would show its value');
  if (at.steps.some((step) => step.type.kind === 'array'))
    throw unpageable(at, 'an array has no single place in an order');
  if (at.type.kind === 'object' || at.type.kind === 'map' || at.type.kind === 'embedded') {
    throw unpageable(at, 'it has no declared scalar type');
  }
}

function unpageable(at: ResolvedPath, reason: string): Error {
  return invalidArgument(
    `page() cannot sort by ${at.label}: ${reason}. Sort by another field, or use skip() and limit().`,
  );
}

function isPosition(at: ResolvedPath, value: unknown): boolean {
  if (value === undefined || isRegExp(value) || Array.isArray(value)) return false;
  return at.stored === '_id' ? value !== null : isAtom(value);
}

function castPosition(at: ResolvedPath, value: unknown): unknown {
  if (!isPosition(at, value)) throw invalidCursor();
  const type = at.type.kind === 'custom' ? (at.type.storedAs ?? at.type) : at.type;
  const { kind } = type;
  // A converter's value and a compound id are in their stored form already, which a cast does not take.
  if (value === null || kind === 'custom' || kind === 'embedded' || kind === 'object') return value;
  // Other writers store any of the numeric types for one field, and the server compares them by value.
  if ((kind === 'number' || kind === 'bigint' || kind === 'decimal') && isNumeric(value)) return value;
  const stored = castStored(type, value);
  if (stored === UNCASTABLE) throw invalidCursor();
  return stored;
}

// Ascending, the server puts null and missing first, then NaN, then the rest. A range operator matches neither.
function beyond({ at, direction }: Key, value: unknown): Document | undefined {
  if (at.stored === '_id') return direction === 1 ? { $gt: value } : { $lt: value };
  if (value === null) return direction === 1 ? { $ne: null } : undefined;
  if (Number.isNaN(value) || (value instanceof Decimal128 && value.toString() === 'NaN')) {
    return direction === 1 ? { $gte: -Infinity } : { $eq: null };
  }
  return direction === 1 ? { $gt: value } : { $not: { $gte: value } };
}
