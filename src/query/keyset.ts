import type { Document } from 'mongodb';
import { UNCASTABLE, castStored, storedAt } from '../codec/index.js';
import type { EntitySchema } from '../schema/index.js';
import { beyond, orderedTypeOf } from './bson-order.js';
import { decodeCursor, encodeCursor, invalidCursor, type Order, type Position } from './cursor.js';
import { equalTo } from './literal.js';
import { resolvePath, type ResolvedPath } from './path.js';
import { sortDocument, type SortKey } from './sort.js';
import { invalidArgument, isNumeric } from './values.js';

interface Key extends SortKey {
  readonly at: ResolvedPath;
}

const ODD = 'a document has an array there, or another value that a cursor cannot continue from';

/** A total order of a model's documents, and positions in it. */
export class Keyset {
  readonly #keys: Key[] = [];
  readonly #order: Order;

  constructor(schema: EntitySchema, sort: readonly SortKey[], collation: unknown) {
    const id = resolvePath(schema, schema.id.property);
    // With the last key's direction, one index on (key, _id) serves both ways.
    for (const { at, direction } of [...sort, { at: id, direction: sort.at(-1)?.direction ?? 1 }]) {
      checkPageable(at);
      if (!this.#keys.some((key) => key.at.stored === at.stored)) this.#keys.push({ at, direction });
      if (at.stored === '_id') break;
    }
    this.#order = { schema, sort: this.sort, collation };
  }

  get sort(): Document {
    return sortDocument(this.#keys);
  }

  /** The property paths that a cursor is made from. */
  get paths(): string[] {
    return this.#keys.map(({ at }) => at.steps.map((step) => step.name).join('.'));
  }

  /** The sort values of a stored document. */
  valuesOf(document: Document): unknown[] {
    return this.#keys.map(({ at }) => {
      const value = storedAt(document, at.stored) ?? null;
      if (isPosition(at, value)) return value;
      throw unpageable(at, ODD);
    });
  }

  /**
   * Refuses where a converter has stored an array in an array. Such a value sorts as an array, and no range of an
   * index reaches it, so a page may have passed it.
   */
  async checkNonePassed(exists: (filter: Document) => Promise<boolean>): Promise<void> {
    for (const { at, direction } of this.#keys) {
      const mayBeArray = at.type.kind === 'custom' && at.type.storedAs === undefined && at.stored !== '_id';
      if (mayBeArray && direction === 1 && (await exists({ [at.stored]: { $type: 'array' } })))
        throw unpageable(at, ODD);
    }
  }

  cursorAt(position: Position): string {
    return encodeCursor(this.#order, position);
  }

  positionOf(cursor: unknown): Position {
    const position = decodeCursor(this.#order, cursor);
    const { values } = position;
    const isValid = ({ at }: Key, index: number): boolean => isPosition(at, values[index]) && fits(at, values[index]);
    if (values.length !== this.#keys.length || !this.#keys.every(isValid)) throw invalidCursor();
    return position;
  }

  /** The filter for the documents whose first sort values are `values`. */
  at(values: readonly unknown[]): Document {
    return Object.fromEntries(values.map((value, index) => [(this.#keys[index] as Key).at.stored, equalTo(value)]));
  }

  /** The filter for the documents that come after a position, and for those at it if some are still to come. */
  after({ values, seen }: Position): Document {
    const branches = this.#keys.flatMap(({ at, direction }, index) => {
      const ties = this.at(values.slice(0, index));
      return beyond(at.stored, direction, values[index]).map((branch) => ({ ...ties, ...branch }));
    });
    if (seen !== undefined) branches.push(this.at(values));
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
  const type = orderedTypeOf(value);
  return type !== undefined && (type !== 'object' || at.stored === '_id' || at.type.kind === 'custom');
}

/** Whether the field can hold the value. The value is sent as it is, since a cast could change its place in the order. */
function fits(at: ResolvedPath, value: unknown): boolean {
  const type = at.type.kind === 'custom' ? (at.type.storedAs ?? at.type) : at.type;
  const { kind } = type;
  // A converter's value and a compound id are in their stored form already, which a cast does not take.
  if (kind === 'custom' || kind === 'embedded' || kind === 'object') return true;
  if (value === null) return at.stored !== '_id';
  // Other writers store any of the numeric types for one field, and the server compares them by value.
  if ((kind === 'number' || kind === 'bigint' || kind === 'decimal') && isNumeric(value)) return true;
  return castStored(type, value) !== UNCASTABLE;
}
