import { DeletedAt, Entity, Field, Model, trusted } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('notes')
class Note extends Model {
  @Field(Number) n = 0;
  @DeletedAt() deletedAt?: Date | null;
}

const db = useDatabase({ models: [Note] });

it('writes by filter take variables in let', async () => {
  await Note.insertMany([{ n: 1 }, { n: 2 }]);
  const chosen = () => trusted<any>({ $expr: { $eq: ['$n', '$$n'] } });
  await Note.updateMany(chosen(), trusted([{ $set: { n: '$$to' } }]), { let: { n: 1, to: 5 } });
  await Note.deleteOne(chosen(), { let: { n: 2 } });
  expect(await Note.distinct('n')).toEqual([5]);
});

it("the builder's delete removes for good with force", async () => {
  await Note.insertMany([{ n: 1 }, { n: 2 }]);
  await Note.where('n', 1).delete({ force: true });
  await Note.where('n', 2).delete({ force: false });
  expect(await db.stored('notes')).toMatchObject([{ n: 2, deletedAt: expect.any(Date) }]);
});

it.each([
  ['upsert', () => Note.query().update({ n: 1 }, { upsert: true } as never)],
  ['cursor', () => Note.query().page({ size: 1, cursor: 'a' } as never)],
  [
    'timeoutMS',
    () =>
      Note.query()
        .options({ timeoutMS: 5 } as never)
        .all(),
  ],
  ['hard', () => Note.query().delete({ hard: true } as never)],
  ['force', () => Note.query().delete({ force: 'false' } as never)],
])('a terminal refuses the option %s instead of ignoring it', async (name, run) => {
  expect(await failure(run)).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(name) });
  expect(db.sent()).toEqual([]);
});
