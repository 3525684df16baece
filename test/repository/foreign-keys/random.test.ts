import fc from 'fast-check';
import { BelongsTo, DB, DeletedAt, Entity, Field, Id, Model, type Ref } from 'tacit-odm';
import { expect, it } from 'vitest';
import { useDatabase } from '../../support/harness.js';

@Entity('nodes')
class Node extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(Number, { nullable: true }) left: number | null = null;
  @BelongsTo(() => Node, 'left', { onDelete: 'cascade' }) leftNode?: Ref<Node>;
  @Field(Number, { nullable: true }) right: number | null = null;
  @BelongsTo(() => Node, 'right', { onDelete: 'cascade' }) rightNode?: Ref<Node>;
  @Field(Number, { nullable: true }) owner: number | null = null;
  @BelongsTo(() => Node, 'owner', { onDelete: 'restrict' }) ownerNode?: Ref<Node>;
  @Field(Number, { nullable: true }) friend: number | null = null;
  @BelongsTo(() => Node, 'friend', { onDelete: 'nullify' }) friendNode?: Ref<Node>;
  @DeletedAt() deletedAt?: Date | null;
}

const { raw, stored } = useDatabase({ models: [Node] });
const KEYS = ['left', 'right', 'owner', 'friend'] as const;
const SIZE = 6;
const withDeleted = true;

type Key = (typeof KEYS)[number];

const WRITES = {
  point: (_id: number, key: Key, other: number) => Node.updateOne({ _id }, { [key]: other }, { withDeleted }),
  shift: (_id: number, key: Key) =>
    Node.where({ _id })
      .where(key, '>=', 0)
      .update({ $inc: { [key]: 1 } }),
  put: (_id: number, key: Key, other: number) =>
    Node.replaceOne({ _id }, { [key]: other }, { upsert: true, withDeleted }),
  hide: (_id: number, _: Key, other: number) => Node.where('_id', 'in', [_id, other]).delete(),
  erase: (_id: number) => Node.deleteOne({ _id }, { force: true, withDeleted }),
  restore: (_id: number) => Node.where({ _id }).restore(),
  bulk: (_id: number, key: Key, other: number) =>
    Node.bulkWrite([
      { updateOne: { filter: { _id }, update: { [key]: other, deletedAt: null }, withDeleted } },
      { deleteOne: { filter: { _id: (other + _id) % SIZE } } },
    ]),
};

const id = fc.nat(SIZE - 1);
const write = fc.tuple(
  fc.constantFrom(...(Object.keys(WRITES) as (keyof typeof WRITES)[])),
  id,
  fc.constantFrom(...KEYS),
  id,
);
const round = fc.record({ writes: fc.array(write, { minLength: 1, maxLength: 3 }), sharesTransaction: fc.boolean() });
const key = fc.option(id, { freq: 2 });
const node = fc.record({ left: key, right: key, owner: fc.oneof(fc.constant(null), key), friend: key });

function allowViolation(error: any) {
  if (error.code !== 'REFERENCE_VIOLATION') throw error;
}

it('leaves no orphan in any graph, whatever writes run at once', async () => {
  const graph = fc.array(node, { minLength: SIZE, maxLength: SIZE });
  const property = fc.asyncProperty(graph, fc.array(round, { minLength: 4, maxLength: 4 }), async (nodes, rounds) => {
    await raw.collection('nodes').deleteMany({});
    await Node.insertMany(nodes.map((keys, _id) => ({ _id, ...keys })));
    for (const { writes, sharesTransaction } of rounds) {
      const start = () => writes.map(([name, ...args]) => WRITES[name](...args));
      if (sharesTransaction) await DB.transaction(() => Promise.all(start())).catch(allowViolation);
      else await Promise.all(start().map((writing) => writing.catch(allowViolation)));

      const rows = new Map((await stored('nodes')).map((row) => [row._id as unknown, row]));
      for (const row of rows.values()) {
        const isBroken = (name: Key) => {
          const parent = rows.get(row[name]);
          // A key with `nullify` stays until its parent is deleted for good.
          return parent === undefined || (name !== 'friend' && parent.deletedAt && !row.deletedAt);
        };
        expect(KEYS.filter((name) => row[name] != null && isBroken(name))).toEqual([]);
      }
    }
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.FOREIGN_KEY_GRAPHS ?? 10) });
});
