import { ALL_TENANTS, BelongsTo, DB, DeletedAt, Entity, Field, Id, Model, type Ref, TenantId } from 'tacit-odm';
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

const { raw, stored } = useDatabase({ models: [Board] });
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
