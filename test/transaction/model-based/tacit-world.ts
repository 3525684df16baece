import { DB, Entity, Field, Id, Model, Transactional } from 'tacit-odm';
import type { useDatabase } from '../../support/harness.js';
import type { World } from './interpreter.js';
import { ITEMS, OUTERS, START, type Write } from './program.js';

@Entity('items')
class Item extends Model<number> {
  @Id(Number) declare _id: number;
  @Field(Number, { min: 0 }) value!: number;
}

@Entity('outers')
class Outer extends Model<number> {
  @Id(Number) declare _id: number;
  @Field(Number) value!: number;
}

/** Takes the writes that must fail, so anything in it is a fault. */
@Entity('strays')
class Stray extends Model {}

export const models = [Item, Outer, Stray];

const list = (items: any[]) => items.map((item) => `${item._id}=${item.value}`).join(' ');

async function write({ do: kind, id, amount }: Write, item: Item | null | undefined) {
  if (kind === 'create' || kind === 'invalid') return Item.create({ _id: id, value: kind === 'create' ? amount : -1 });
  if (!item) return;
  if (kind === 'delete') return item.delete();
  item.value += amount;
  return item.save();
}

/** Resets the database, and gives the world in which programs run on Tacit's public API. */
export async function tacitWorld(test: ReturnType<typeof useDatabase>): Promise<World> {
  const reset = (name: string, ids: number[]) =>
    test.raw
      .collection<any>(name)
      .bulkWrite(
        [{ deleteMany: { filter: {} } }, ...ids.map((_id) => ({ insertOne: { document: { _id, value: START } } }))],
        { writeConcern: { w: 1 } },
      );
  await Promise.all([reset('items', ITEMS.slice(0, ITEMS.length / 2)), reset('outers', OUTERS)]);
  test.reported.length = test.commands.length = 0;
  const outers = await Outer.query().orderBy('_id').all();
  const read = async () => list(await Item.query().orderBy('_id').all());

  return {
    attempt: () => DB.currentTransaction?.attempt,
    async scope({ form, propagation, retries, using }, body) {
      const options = { propagation, retries, using: using.map((which) => outers[which]!) };
      if (form === 'callback') return DB.transaction(body, options);
      if (form === 'decorator') {
        class Service {
          @Transactional(options) run() {
            return body();
          }
        }
        return new Service().run();
      }
      const transaction = await DB.beginTransaction({ propagation, using: options.using });
      try {
        await body();
        if (transaction.state !== 'aborted') await DB.commit();
        else await transaction[Symbol.asyncDispose]();
      } catch (error) {
        await DB.rollback();
        throw error;
      }
    },
    rollback: () => DB.rollback(),
    outside: (body) => DB.outside(body),
    async writes(writes) {
      const loads = writes.map(async ({ do: kind, id }) =>
        kind === 'save' || kind === 'delete' ? Item.findById(id) : undefined,
      );
      const items = await Promise.all(loads);
      return Promise.allSettled(writes.map((each, index) => write(each, items[index])));
    },
    async update(id, amount) {
      const change = { $inc: { value: amount } };
      if (id !== undefined) return (await Item.updateOne({ _id: id }, change)).matchedCount;
      return (await Item.where('value', '>=', START).update(change)).matchedCount;
    },
    read,
    outer: (which) => outers[which]!,
    saveOuter: (which) => outers[which]!.save(),
    async rival(which) {
      await test.raw.collection<any>('outers').updateOne({ _id: which }, { $inc: { value: 1000 } });
    },
    async conflict() {
      await test.fail('insert', 112);
      try {
        await Stray.create({});
      } finally {
        // A doomed transaction sends nothing, which would leave the fail point set.
        await test.failPoint('off');
      }
    },
    async loseCommit() {
      await read();
      // A fail point would give the same answer, but keep the transaction's locks.
      await test.client.db('admin').command({ killSessions: [test.commands.at(-1)!.command.lsid] });
    },
    refused(code) {
      if (code === 'VALIDATION_FAILED') return Item.create({ _id: 0, value: -1 });
      if (code === 'INVALID_FILTER') return Item.deleteMany({ value: undefined });
      return Item.where('_id', -1).firstOrFail();
    },
    callback: (on, fn) => DB[on](fn),
    leak: () => DB.bind(() => Stray.create({})),
    async finish() {
      const [items, stored, strays] = await Promise.all(['items', 'outers', 'strays'].map((name) => test.stored(name)));
      return {
        reported: test.reported,
        items: list([...items!, ...strays!]),
        outers: stored!.map((outer) => outer.value),
      };
    },
  };
}
