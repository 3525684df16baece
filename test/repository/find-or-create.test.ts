import { BeforeCreate, DB, DeletedAt, Entity, Field, Index, Model } from 'tacit-odm';
import { afterEach, expect, it } from 'vitest';
import { failure, signal, useDatabase } from '../support/harness.js';

let beforeCreate: (() => Promise<void>) | undefined;

@Entity('users')
@Index({ team: 1, seat: 1 }, { unique: true, partialFilterExpression: { team: { $exists: true } } })
@Index({ handle: 1 }, { unique: true, collation: { locale: 'en', strength: 2 } })
class User extends Model {
  @Field(String, { unique: true, optional: true, nullable: true }) email?: string | null;
  @Field(String, { optional: true }) handle?: string;
  @Field(String, { optional: true }) team?: string;
  @Field(Number) seat = 0;
  @DeletedAt() deletedAt?: Date | null;

  @BeforeCreate
  async pause() {
    await beforeCreate?.();
  }
}

const db = useDatabase({ models: [User] });
afterEach(() => (beforeCreate = undefined));

/** Holds every insert until `racers` callers have all found nothing. */
function race(racers: number) {
  const all = signal();
  beforeCreate = () => {
    if (--racers === 0) all.fire();
    return all.fired;
  };
}

it('creates with the key and the values, and then finds without changing anything', async () => {
  const created = await User.findOrCreate({ email: 'ann' }, { seat: 1, email: 'other' });
  expect(created).toMatchObject({ email: 'ann', seat: 1 });
  db.sent();
  expect(await User.findOrCreate({ email: 'ann' }, { seat: 2 })).toEqual(created);
  expect(db.sent()).toEqual(['find']);
});

it.each([{ email: 'ann' }, { team: 'red', seat: 1 }, { _id: 'a'.repeat(24) }])(
  'callers that race for %j all get the one document',
  async (key) => {
    race(8);
    const users = await Promise.all(Array.from({ length: 8 }, () => User.findOrCreate(key)));
    expect(db.sent().filter((name) => name === 'insert')).toHaveLength(8);
    const stored = await db.stored('users');
    expect(stored).toHaveLength(1);
    for (const { _id } of users) expect(_id).toEqual(stored[0]!._id);
  },
);

it('racing transactions, and parallel calls in one, all get the one document', async () => {
  race(3);
  const twice = () => Promise.all([User.findOrCreate({ email: 'ann' }), User.findOrCreate({ email: 'ann' })]);
  const users = (await Promise.all(Array.from({ length: 3 }, () => DB.transaction(twice)))).flat();
  expect(new Set(users.map(({ _id }) => _id.toHexString())).size).toBe(1);
  expect(await db.stored('users')).toHaveLength(1);
});

it("compares the key as its index's collation does", async () => {
  const ann = await User.findOrCreate({ handle: 'Ann' });
  expect(await User.findOrCreate({ handle: 'ANN' })).toEqual(ann);
  race(2);
  const [first, second] = await Promise.all([User.findOrCreate({ handle: 'bo' }), User.findOrCreate({ handle: 'BO' })]);
  expect(first).toEqual(second);
});

it('creates anew beside a soft-deleted document', async () => {
  const deleted = await User.findOrCreate({ email: 'ann' });
  await deleted.delete();
  expect((await User.findOrCreate({ email: 'ann' }))._id).not.toEqual(deleted._id);
});

it('passes on a duplicate of another key', async () => {
  await User.create({ email: 'ann', handle: 'ann' });
  expect(await failure(User.findOrCreate({ email: 'bo' }, { handle: 'ann' }))).toMatchObject({ fields: ['handle'] });
});

it.each([{}, { seat: 1 }, { team: 'red' }, { email: null }])(
  'refuses %j, which no unique index guards',
  async (key) => {
    expect((await failure(User.findOrCreate(key))).code).toBe('INVALID_FILTER');
    expect(db.sent()).toEqual([]);
  },
);
