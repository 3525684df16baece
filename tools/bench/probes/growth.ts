import assert from 'node:assert/strict';
import type { Db } from 'mongodb';
import { makeDocument, range } from '../documents.js';
import { models, tacit } from '../libraries/tacit-models.js';
import { fill } from '../plain-tasks.js';
import { SAMPLES, sized } from '../scale.js';
import { atMost, type Finding, medians, milliseconds, time } from './probe.js';

const { DB } = tacit;

async function tenfold(name: string, full: number, measure: (size: number) => Promise<number>): Promise<Finding> {
  const size = sized(full, 2);
  const [small = NaN, large = NaN] = await medians(SAMPLES, [() => measure(size), () => measure(size * 10)]);
  const label = `${(size * 10).toLocaleString('en')} ${name}, to ${size.toLocaleString('en')}`;
  return atMost(label, large / small, 12, `${milliseconds(large)} to ${milliseconds(small)}`);
}

export async function growth(db: Db): Promise<Finding[]> {
  const Small = models.small;
  await fill(db, 'small', sized(50_000, 20));
  const documents = await tenfold('documents read', 5_000, (limit) =>
    time(async () => assert.equal((await Small.find({}, { limit })).length, limit)),
  );

  const element = makeDocument('nested').embedded_str_doc_1 as object;
  const arrays = await tenfold('array elements loaded, edited and saved', 500, async (length) => {
    await fill(db, 'nested', 1);
    await db.collection('nested').updateOne({}, { $set: { embedded_str_doc_array: range(length).map(() => element) } });
    return await time(async () => {
      const loaded = await models.nested.query().firstOrFail();
      (loaded as unknown as { embedded_str_doc_array: object[] }).embedded_str_doc_array.push(element);
      await loaded.save();
    });
  });

  const operations = await tenfold('operations in a transaction', 1_000, async (count) => {
    await fill(db, 'account', 0);
    const work = async (): Promise<void> => {
      const created = await Promise.all(range(count / 2).map(() => models.account.create({ balance: 0 })));
      await Promise.all(created.map((account) => Object.assign(account, { balance: 1 }).save()));
    };
    const taken = await time(() => DB.transaction(work));
    assert.equal(await db.collection('account').countDocuments({ balance: 1 }), count / 2);
    return taken;
  });

  const overlapping = await tenfold('overlapping manual transactions', 100, async (count) => {
    await fill(db, 'account', 0);
    const one = async (): Promise<void> => {
      await DB.beginTransaction();
      await models.account.create({ balance: 1 });
      await DB.commit();
    };
    const taken = await time(() => Promise.all(range(count).map(one)));
    assert.equal(await db.collection('account').countDocuments(), count);
    return taken;
  });
  return [documents, arrays, operations, overlapping];
}
