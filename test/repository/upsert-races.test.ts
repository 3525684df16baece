import { DeletedAt, Entity, Field, Model, Variant } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('pages')
class Page extends Model {
  @Field(String, { unique: true }) path!: string;
  @Field(String, { unique: true, optional: true }) title?: string;
  @Field(Number) hits = 0;
  @DeletedAt() deletedAt?: Date | null;
}

@Variant('article')
class Article extends Page {}

const db = useDatabase({ models: [Page, Article] });
const filter = { path: '/' };
const update = { $inc: { hits: 1 } };
const upsert = { upsert: true };

/** Holds two calls until each has found nothing to update. */
async function race<Result>(write: () => Promise<Result>) {
  const admin = db.client.db('admin');
  const point = 'hangBeforeUpsertPerformsInsert';
  const { count } = await admin.command({ configureFailPoint: point, mode: 'alwaysOn' });
  const both = Promise.all([write(), write()]);
  try {
    await admin.command({ waitForFailPoint: point, timesEntered: Number(count) + 2, maxTimeMS: 20_000 });
  } finally {
    await admin.command({ configureFailPoint: point, mode: 'off' });
  }
  return await both;
}

it.each<[string, () => Promise<unknown>, number]>([
  ['updateOne', () => Page.updateOne(filter, update, upsert), 2],
  ['updateMany', () => Page.updateMany(filter, update, upsert), 2],
  ['findOneAndUpdate', () => Page.findOneAndUpdate(filter, update, upsert), 2],
  ['replaceOne', () => Page.replaceOne(filter, { ...filter, hits: 7 }, upsert), 7],
  ['a variant', () => Article.updateOne(filter, update, upsert), 2],
])('the loser of an upsert race updates the winner: %s', async (_, write, hits) => {
  await race(write);
  expect(await db.stored('pages')).toMatchObject([{ hits }]);
});

it.each([true, false])('a bulkWrite goes on after it loses an upsert race (ordered: %s)', async (ordered) => {
  let serial = 0;
  const insert = () => ({ insertOne: { document: { path: `/${serial++}` } } });
  const results = await race(() =>
    Page.bulkWrite([insert(), { updateOne: { filter, update, ...upsert } }, insert()], { ordered }),
  );
  expect(results.map(({ insertedIds }) => Object.keys(insertedIds).join())).toEqual(['0,2', '0,2']);
  expect(results.map((result) => [result.insertedCount, result.matchedCount, result.upsertedCount]).sort()).toEqual([
    [2, 0, 1],
    [2, 1, 0],
  ]);
  expect((await Page.findOne(filter))?.hits).toBe(2);
});

it('a duplicate that is no race is still reported', async () => {
  await Page.create({ path: '/other', title: 'Home' });
  const taken = { title: 'Home' };
  expect(await failure(Page.updateOne(filter, taken, upsert))).toMatchObject({ fields: ['title'] });
  const operations = [{ insertOne: { document: { path: '/a' } } }, { updateOne: { filter, update: taken, ...upsert } }];
  const error = await failure(Page.bulkWrite(operations));
  expect(error).toMatchObject({ fields: ['title'], cause: { insertedCount: 1, writeErrors: [{ index: 1 }] } });
});
