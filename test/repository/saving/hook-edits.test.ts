import { randomUUID } from 'node:crypto';
import { AfterSave, BeforeSave, DB, Embedded, Entity, Field, Model } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';

@Embedded()
class Login {
  @Field(String) secret = '';
  @Field(String) hint = '';
}

@Entity('members')
class Member extends Model {
  @Field(String, { unique: true, minLength: 1 }) handle = 'ida';
  @Field(() => Login) login = new Login();
  @Field([String]) history: string[] = [];
  @Field(Number) saves = 0;
  @Field(String, { optional: true }) salt?: string;
  password?: string;
  isGreeted = false;

  @BeforeSave
  async hash() {
    await Promise.resolve();
    this.login.secret = `hash(${this.password ?? this.login.secret})`;
    this.password = undefined;
    this.history.push('hashed');
    this.saves = String(this.saves + 1) as any;
    this.salt = randomUUID();
  }

  @BeforeSave
  veto() {
    if (this.handle === 'veto') throw new Error('veto');
  }

  @AfterSave
  greet() {
    this.isGreeted = true;
  }
}

const { stored, fail } = useDatabase({ models: [Member] });
const hashedOnce = { login: { secret: 'hash(sesame)' }, history: ['hashed'], saves: 1 };
const newcomer = (handle: string) => Object.assign(new Member(), { handle, password: 'sesame' });

it.each([
  ['a duplicate key', 'ida'],
  ['validation', ''],
  ['a later hook', 'veto'],
])('a save that fails by %s takes back what its hooks did', async (_, handle) => {
  await Member.create({});
  const member = newcomer(handle);
  await failure(member.save());
  expect(member).toEqual(newcomer(handle));
  await Object.assign(member, { handle: 'joe' }).save();
  expect(await stored('members', { handle: 'joe' })).toMatchObject([hashedOnce]);
});

it('a failed list takes back the hooks of the instances that it did not store, and only those', async () => {
  const members = ['ida', 'ida', 'joe'].map(newcomer);
  await failure(Member.saveAll(members));
  expect(members.map(({ saves }) => saves)).toEqual([1, 0, 0]);
});

it("a rollback takes back the hooks of each save, and keeps the program's edits beside them", async () => {
  const member = newcomer('ida');
  await DB.transaction(async () => {
    await member.save();
    member.login.hint = 'open';
    member.history.push('own');
    await member.save();
    await DB.rollback();
  });
  expect(member).toEqual(Object.assign(newcomer('ida'), { login: { secret: '', hint: 'open' }, history: ['own'] }));
});

it('a retry hashes once, and may take another salt', async () => {
  const member = newcomer('ida');
  await fail('commitTransaction', 251);
  await DB.transaction(() => member.save());
  expect(await stored('members')).toMatchObject([{ ...hashedOnce, salt: member.salt }]);
});

it('a retry that repeats an edit of a field that a hook sets is still refused', async () => {
  const member = await Member.create({});
  await fail('commitTransaction', 251);
  const work = DB.transaction(() => {
    member.history.push('own');
    return member.save();
  });
  expect((await failure(work)).code).toBe('UNSAFE_RETRY');
});
