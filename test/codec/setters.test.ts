import { DB, Embedded, Entity, Field, fill, mapOf, Model, trusted } from 'tacit-odm';
import { expect, it } from 'vitest';
import { schemaOf } from '../../src/schema/index.js';
import { failure, useDatabase } from '../support/harness.js';

const marked = (text: string) => {
  if (text === 'bad') throw new Error('is a bad word');
  return `${text}!`;
};

@Embedded()
class Part {
  @Field(String, { set: marked }) name!: string;
  @Field(Number) count = 0;
}

@Entity('members')
class Member extends Model {
  @Field(String, { trim: true, lowercase: true, match: /^\S+$/, unique: true }) email = 'a@x';
  @Field(String, { optional: true, set: marked }) word?: string;
  @Field([String], { trim: true, set: marked }) words: string[] = [];
  @Field(mapOf(String), { uppercase: true }) codes = new Map<string, string>();
  @Field([() => Part]) parts: Part[] = [];
  @Field(Number) visits = 0;
}

@Entity('stays')
class Stay extends Model {
  @Field(Number) from = 0;
  @Field(Number, {
    validate(this: Stay | undefined, to) {
      return this === undefined || to > this.from || 'must be after from';
    },
  })
  to = 1;
}

const db = useDatabase({ models: [Member, Stay] });
const input = () => ({ email: ' Ann@X ', word: 'a', words: [' b '], codes: { k: 'c' }, parts: [{ name: 'd' }] });
const expected = { email: 'ann@x', word: 'a!', words: ['b!'], codes: { k: 'C' }, parts: [{ name: 'd!' }] };

it.each<[string, () => Promise<unknown>]>([
  ['create', () => Member.create(input())],
  ['insertMany', () => Member.insertMany([input()])],
  ['fromJSON', () => Member.fromJSON(input()).save()],
  ['assignment', () => Object.assign(new Member(), input()).save()],
  ['fill', async () => fill(await Member.create({}), input()).save()],
  ['findOrCreate', () => Member.findOrCreate({ email: ' Ann@X ', word: 'a' }, input())],
  ['an update', () => Member.create({}).then(() => Member.updateOne({}, input()))],
  ['a replacement', () => Member.replaceOne({}, input(), { upsert: true })],
  ['an instance as the input', () => Member.create(Member.fromJSON(input()))],
  ['bulkWrite', () => Member.bulkWrite([{ insertOne: { document: input() } }])],
  [
    'an upsert',
    () =>
      Member.updateOne(
        { email: ' Ann@X ', word: 'a' },
        { $push: { words: ' b ', parts: { name: 'd' } }, $set: { 'codes.k': 'c' } },
        { upsert: true },
      ),
  ],
])('setters run once through %s, and not again on later saves', async (_, write) => {
  await write();
  const member = await Member.query().firstOrFail();
  member.visits++;
  member.parts[0]!.count++;
  await member.save();
  expect(await db.stored('members')).toMatchObject([expected]);
});

it('an instance sets only what was assigned since it was loaded or saved', async () => {
  const member = await Member.create(input());
  member.words = [...member.words, 'b!', 'e'];
  member.parts.unshift(Object.assign(new Part(), { name: 'f' }));
  await member.save();
  await member.reload();
  member.words.reverse();
  await member.save();
  expect(await db.stored('members')).toMatchObject([
    { word: 'a!', words: ['e!', 'b!!', 'b!'], parts: [{ name: 'f!' }, { name: 'd!' }] },
  ]);
});

it('a retry neither repeats a setter nor skips it', async () => {
  const member = fill(await Member.create({}), { word: 'filled' });
  member.words.push('pushed');
  await db.fail('commitTransaction', 251);
  await DB.transaction(() => member.save(), { using: [member] });
  expect(await db.stored('members')).toMatchObject([{ word: 'filled!', words: ['pushed!'] }]);
});

it('filters are set too, but patterns and stored values are not', async () => {
  await Member.create(input());
  await db.raw.collection('members').insertOne({ email: 'OLD@x', word: 'z' });
  const counts = await Promise.all([
    Member.count({ email: 'ANN@x ', word: 'a', words: ' b', 'codes.k': 'c', 'parts.name': 'd' }),
    Member.where('email', 'in', [' ANN@X']).count(),
    Member.count({ parts: trusted({ $elemMatch: { name: 'd' } }) }),
    Member.count({ email: trusted({ $regex: '^OLD' }) }),
  ]);
  expect(counts).toEqual([1, 1, 1, 1]);
  const first = await Member.query().orderBy('word').page({ size: 1 });
  const { items } = await Member.query().orderBy('word').page({ size: 1, after: first.next });
  expect(items).toMatchObject([{ email: 'OLD@x', word: 'z' }]);
  await Member.updateMany({}, { $pull: { words: 'b' } });
  expect(await Member.distinct('words')).toEqual([]);
});

it('a setter refuses a value by throwing, and never sees one of another type', async () => {
  expect((await failure(Member.create({ word: 'bad', email: {} as string }))).issues).toEqual([
    { path: 'email', message: expect.stringContaining('must be a string') },
    { path: 'word', message: 'is a bad word' },
  ]);
  expect((await failure(Member.count({ word: 'bad' }))).code).toBe('INVALID_FILTER');
});

it.each([
  [Number, { trim: true }],
  [String, { lowercase: true, uppercase: true }],
  [String, { set: 'trim' }],
  [() => Part, { set: (part: Part) => part }],
])('options that do not fit are refused: %#', (type, options) => {
  @Entity('wrong')
  class Wrong {
    @Field(type, options as never) value: unknown;
  }
  expect(() => schemaOf(Wrong)).toThrow(expect.objectContaining({ code: 'INVALID_MODEL' }));
});

it('a validator gets the instance as this, and none in an update', async () => {
  expect((await failure(Stay.create({ from: 5, to: 2 }))).issues).toEqual([
    { path: 'to', message: 'must be after from' },
  ]);
  const stay = await Stay.create({ from: 5, to: 6 });
  expect(() => fill(stay, { to: 8, from: '9' })).toThrow('must be after from');
  expect(await Stay.updateOne({}, { to: 2 })).toMatchObject({ modifiedCount: 1 });
});
