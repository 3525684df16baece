import { Entity, Field, Model, trusted } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('feeds')
class Feed extends Model {
  @Field([String]) tags: string[] = ['a', 'b'];
  @Field([Object]) log: unknown[] = [{ level: 1 }, { level: 2 }];
  @Field(Number, { validate: (seats) => seats % 2 === 0 }) seats = 2;
}

const db = useDatabase({ models: [Feed], strictUpdates: true });

it.each<any>([
  { $push: { tags: { $each: [], $slice: 0 } } },
  { $push: { log: { $each: [1, 2] } } },
  { $addToSet: { tags: { $each: ['c'] } } },
  { $pull: { log: { level: 1 } } },
  { $inc: { seats: 1 } },
])('strictUpdates refuses %j, on every path', async (update) => {
  for (const write of [
    () => Feed.updateOne({}, update),
    () => Feed.query().update(update),
    () => Feed.findOneAndUpdate({}, update),
    () => Feed.bulkWrite([{ updateMany: { filter: {}, update } }]),
  ]) {
    expect(await failure(write)).toMatchObject({
      code: 'INVALID_UPDATE',
      message: expect.stringContaining('trusted('),
    });
  }
  expect(db.sent()).toEqual([]);
});

it('strictUpdates takes marked syntax, and plain values', async () => {
  await Feed.create({});
  await Feed.updateOne({}, { $push: { tags: trusted({ $each: ['c'], $slice: -2 }), log: { $slice: 0 } } });
  await Feed.updateOne(
    {},
    { $addToSet: { tags: trusted({ $each: ['c', 'd'] }) }, $pull: { log: trusted({ level: 1 }) } },
  );
  await Feed.updateOne({}, trusted({ $push: { tags: { $each: ['e'] } }, $inc: { seats: 2 } }));
  expect(await db.stored('feeds')).toMatchObject([
    { tags: ['b', 'c', 'd', 'e'], log: [{ level: 2 }, { $slice: 0 }], seats: 4 },
  ]);
});
