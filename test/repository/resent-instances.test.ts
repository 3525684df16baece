import { ObjectId } from 'mongodb';
import {
  AfterValidate,
  Embedded,
  Entity,
  Field,
  fill,
  fromDocument,
  HasMany,
  isModified,
  Model,
  toDocument,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(Number) amount = 1;
}

@Entity('users')
class User extends Model {
  @Field(Number) credits = 10;
  @Field([() => Line]) lines: Line[] = [];
  @Field(String, { optional: true, maxLength: 8 }) password?: string;
  @Field(ObjectId, { optional: true }) bossId?: ObjectId;
  @HasMany(() => User, 'bossId') staff?: User[];

  @AfterValidate() hash() {
    if (isModified(this, 'password')) this.password = `the hash of ${this.password}`;
  }
}

const shout = (text: string) => `${text}!`;

@Embedded()
class Verse {
  @Field([String], { set: shout }) words: string[] = [];
}

@Entity('songs')
class Song extends Model {
  @Field(String, { set: shout }) title!: string;
  @Field([String], { set: shout }) tags: string[] = [];
  @Field(Date, { set: (date: Date) => new Date(date.getTime() + 1) }) at!: Date;
  @Field([() => Verse]) verses: Verse[] = [];
}

const { stored } = useDatabase({ models: [User, Song] });

describe('a replacement from fromDocument', () => {
  it.each([{ lines: [] }, { credits: 77, lines: [{}] }])('is refused if its document is only %j', async (part) => {
    const { _id } = await User.create({ credits: 77, lines: [{ amount: 5 }] });
    const error = await failure(User.replaceOne({ _id }, fromDocument(User, { _id, ...part })));
    expect(error.message).toMatch(/only in part/);
    expect(await stored('users')).toMatchObject([{ credits: 77, lines: [{ amount: 5 }] }]);
  });

  it('is stored if its document is whole, or the program has set the rest', async () => {
    const user = await User.create({ credits: 77 });
    const { _id } = user;
    await User.replaceOne({ _id }, fromDocument(User, toDocument(user)));
    await User.replaceOne({ _id }, Object.assign(fromDocument(User, { _id, lines: [] }), { credits: 3 }));
    expect(await stored('users')).toMatchObject([{ credits: 3 }]);
  });
});

describe('a loaded instance as a replacement', () => {
  it('keeps its stored hash, and has its changes judged', async () => {
    const user = await User.create({ password: 'secret' });
    user.credits = 3;
    await User.replaceOne({ _id: user._id }, user);
    user.password = 'far too long';
    expect((await failure(User.replaceOne({ _id: user._id }, user))).code).toBe('VALIDATION_FAILED');
    expect(await stored('users')).toMatchObject([{ credits: 3, password: 'the hash of secret' }]);
  });

  it('leaves its counts out', async () => {
    const { _id } = await User.create({});
    await User.replaceOne({ _id }, await User.query().withCount('staff').firstOrFail());
    expect(await stored('users')).toEqual([{ _id, credits: 10, lines: [] }]);
  });
});

it('fill runs a setter only on the values that a client has changed', async () => {
  await Song.create({ title: 'a', tags: ['b'], at: new Date(0), verses: [{ words: ['c'] }] });
  const song = await Song.query().firstOrFail();
  const body = JSON.parse(JSON.stringify(song)) as object;
  await fill(song, body).save();
  const kept = { at: new Date(1), verses: [{ words: ['c!'] }] };
  expect(await stored('songs')).toMatchObject([{ ...kept, title: 'a!', tags: ['b!'] }]);
  await fill(song, { ...body, title: 'x', tags: ['y', 'b!'] }).save();
  expect(await stored('songs')).toMatchObject([{ ...kept, title: 'x!', tags: ['y!', 'b!'] }]);
});
