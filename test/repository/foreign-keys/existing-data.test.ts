import {
  ALL_TENANTS,
  BelongsTo,
  DB,
  DeletedAt,
  Entity,
  Field,
  Id,
  Model,
  type Ref,
  TenantId,
  trusted,
  Variant,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';

abstract class Row extends Model<number> {
  @Id(Number) override _id!: number;
}

@Entity('boards')
class Board extends Row {
  @TenantId(String) org!: string;
  @Field(Number, { optional: true }) parentId?: number;
  @BelongsTo(() => Board, 'parentId', { onDelete: 'cascade' }) parent?: Ref<Board>;
  @DeletedAt() deletedAt?: Date | null;
}

@Entity('shelves')
class Shelf extends Row {}

@Entity('books')
class Book extends Row {
  @Field(Number) homeId = 1;
  @BelongsTo(() => Shelf, 'homeId', { onDelete: 'restrict' }) home?: Ref<Shelf>;
  @Field(Number, { nullable: true }) boxId: number | null = 2;
  @BelongsTo(() => Shelf, 'boxId', { onDelete: 'cascade' }) box?: Ref<Shelf>;
  @Field(Number, { nullable: true }) deskId: number | null = 3;
  @BelongsTo(() => Shelf, 'deskId', { onDelete: 'nullify' }) desk?: Ref<Shelf>;
  @Field(Number, { optional: true }) cartId?: number = 4;
  @BelongsTo(() => Shelf, 'cartId', { onDelete: 'nullify' }) cart?: Ref<Shelf>;
}

@Variant('atlas')
class Atlas extends Book {
  override boxId: number | null = 5;
}

const shelves = [1, 2, 3, 4, 5].map((_id) => ({ _id }));
const { raw, stored } = useDatabase({ models: [Board, Shelf, Book] });
const codeOf = async (work: Promise<unknown>) => (await failure(work)).code;
const seed = (rows: Record<string, object[]>) =>
  Promise.all(Object.entries(rows).map(([name, documents]) => raw.collection(name).insertMany(documents)));
/** The ids in a collection, negative for the soft-deleted. */
const ids = async (name: string) => (await stored(name)).map(({ _id, deletedAt }) => (deletedAt ? -Number(_id) : _id));
const VIOLATION = 'REFERENCE_VIOLATION';

describe('a document without a tenant', () => {
  it.each([
    [{ org: 'a' }, {}],
    [{}, { org: 'a' }],
  ])('follows the rules under ALL_TENANTS, with a parent %o and a child %o', async (parent, child) => {
    await seed({
      boards: [
        { _id: 1, ...parent },
        { _id: 2, parentId: 1, ...child },
      ],
    });
    await DB.within({ tenant: ALL_TENANTS }, async () => {
      await Board.deleteOne({ _id: 1 });
      expect(await ids('boards')).toEqual([-1, -2]);
      await Board.where('_id', 1).restore();
      expect(await ids('boards')).toEqual([1, 2]);
      await Board.deleteOne({ _id: 1 }, { force: true });
    });
    expect(await ids('boards')).toEqual([]);
  });

  it('keeps one tenant from deleting its parent', async () => {
    await seed({
      boards: [
        { _id: 1, org: 'a' },
        { _id: 2, parentId: 1 },
      ],
    });
    expect(await codeOf(DB.within({ tenant: 'a' }, () => Board.deleteOne({ _id: 1 })))).toBe(VIOLATION);
    expect(await ids('boards')).toEqual([1, 2]);
  });
});

describe('a key that is only a default', () => {
  it('restricts and is nullified', async () => {
    await seed({ shelves, books: [{ _id: 1 }] });
    expect(await codeOf(Shelf.deleteOne({ _id: 1 }))).toBe(VIOLATION);
    await Shelf.deleteOne({ _id: 3 });
    expect(await stored('books')).toEqual([{ _id: 1, deskId: null }]);
  });

  it("refuses a cascade by the default of the document's own class, which a null does not have", async () => {
    await seed({ shelves, books: [{ _id: 1 }, { _id: 2, boxId: null }, { _id: 3, __t: 'atlas' }] });
    for (const _id of [2, 5]) expect(await codeOf(Shelf.deleteOne({ _id }))).toBe(VIOLATION);
    expect([await ids('books'), await Atlas.count()]).toEqual([[1, 2, 3], 1]);
    await Book.updateOne({ _id: 1 }, { boxId: 2 });
    await Shelf.deleteOne({ _id: 2 });
    expect(await ids('books')).toEqual([2, 3]);
  });

  it('takes the place of a key that cannot be null, and then keeps its parent', async () => {
    await seed({ shelves, books: [{ _id: 1, cartId: 5 }] });
    await Shelf.deleteOne({ _id: 5 });
    expect(await stored('books')).toEqual([{ _id: 1, cartId: 4 }]);
    expect(await codeOf(Shelf.deleteOne({ _id: 4 }))).toBe(VIOLATION);
  });

  it('needs its parent when a write removes the stored key', async () => {
    await seed({ shelves: [{ _id: 5 }], books: [{ _id: 1, cartId: 5 }] });
    expect(await codeOf(Book.updateOne({ _id: 1 }, trusted([{ $unset: 'cartId' }])))).toBe(VIOLATION);
  });
});
