import { Exclude, Expose } from 'class-transformer';
import { ObjectId } from 'mongodb';
import { DB, Embedded, Entity, Field, fill, mapOf, Version } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { useDatabase } from '../support/harness.js';

@Embedded()
class Address {
  @Field(String) city = 'Oslo';
  @Field(String, { minLength: 4 }) zip = '0150';
  @Field(String, { hidden: true }) doorCode = '1234';
}

@Entity('people')
class Person {
  _id!: ObjectId;
  @Field(String) name = 'Ann';
  @Field(Number, { optional: true, min: 0 }) age?: number = 30;
  @Field(Boolean) isAdmin = false;
  @Field(String, { hidden: true }) password = 'old';
  @Field([String]) tags = ['a'];
  @Field(() => Address) address = new Address();
  @Version() version!: number;
}

@Entity('imports')
class Import {
  _id!: ObjectId;
  @Field(String) name!: string;
  @Field(Object, { optional: true }) extra?: unknown;
}

const db = useDatabase({ models: [Person, Import] });
const people = () => DB.repository(Person);
const issuesOf = (work: () => unknown) => {
  try {
    work();
  } catch (error: any) {
    return error.issues?.map(({ path }: { path: string }) => path).sort() ?? error.code;
  }
};

it('casts what is given, merges into embedded objects, and leaves the rest', async () => {
  const person = await people().create({ address: { city: 'Bergen', doorCode: '9' } });
  const { address } = person;
  expect(fill(person, { age: '31', name: undefined, tags: ['b'], address: { zip: '5003', city: undefined } })).toBe(
    person,
  );
  expect(person.address).toBe(address);
  await people().save(person);
  expect(await db.stored('people')).toMatchObject([
    { name: 'Ann', age: 31, tags: ['b'], address: { city: 'Bergen', zip: '5003', doorCode: '9' } },
  ]);
});

it('skips protected fields unless only names them', async () => {
  const person = await people().create({});
  const before = structuredClone({ ...person, _id: undefined });
  const body = { _id: new ObjectId(), version: 9, password: 'new', address: { doorCode: '0' } };
  expect({ ...fill(person, body), _id: undefined }).toEqual(before);
  expect(person._id).not.toEqual(body._id);
  expect(fill(person, body, { only: ['password', 'address'] })).toMatchObject({
    password: 'new',
    version: 1,
    address: { doorCode: '1234' },
  });
});

it('skips every key outside only, valid or not', () => {
  const body = { name: 'Bo', isAdmin: true, age: 'x', what: 1, address: { city: 'Rome', zip: '9999' } };
  expect(fill(new Person(), body, { only: ['name', 'address.city'] })).toMatchObject({
    name: 'Bo',
    isAdmin: false,
    address: { city: 'Rome', zip: '0150' },
  });
  expect(issuesOf(() => fill(new Person(), { address: null }, { only: ['address.city'] }))).toEqual(['address']);
});

it('changes nothing if any value is refused, and names them all', () => {
  const person = new Person();
  const body = JSON.parse('{ "name": "Bo", "tags": ["z"], "age": -1, "what": 1, "__proto__": {} }');
  body.address = { city: 'Rome', zip: '1' };
  expect(issuesOf(() => fill(person, body))).toEqual(['__proto__', 'address.zip', 'age', 'what']);
  expect(issuesOf(() => fill(person, { name: null, isAdmin: { $ne: 1 } }))).toEqual(['isAdmin', 'name']);
  expect(person).toEqual(new Person());
});

it('reads a form, where an emptied optional field is cleared', () => {
  const person = fill(new Person(), { age: '', isAdmin: 'on', tags: 'one' }, { form: true });
  expect(person).toMatchObject({ age: undefined, isAdmin: true, tags: ['one'] });
});

it('follows the names that class-transformer gives', () => {
  @Entity('pets')
  class Pet {
    @Field(String) nickName = 'a';
    @Field(String) ownerName = 'b';
  }
  Expose({ name: 'nick_name' })(Pet.prototype, 'nickName');
  Expose({ name: 'owner_name' })(Pet.prototype, 'ownerName');
  expect(fill(new Pet(), { nick_name: 'c' }, { only: ['nickName'] })).toEqual({ nickName: 'c', ownerName: 'b' });
});

it('refuses a body that is no object, and a misuse', () => {
  for (const body of [undefined, null, 'text', []]) expect(issuesOf(() => fill(new Person(), body))).toEqual(['']);
  expect(issuesOf(() => fill({}, {}))).toBe('INVALID_ARGUMENT');
  expect(issuesOf(() => fill(new Person(), {}, { only: ['nmae' as never] }))).toBe('INVALID_ARGUMENT');
  expect(issuesOf(() => fill(new Person(), {}, { onyl: [] } as never))).toBe('INVALID_ARGUMENT');
});

describe('a body that sends back what toJSON gave', () => {
  @Embedded()
  class Card {
    @Field(ObjectId, { optional: true }) _id?: ObjectId;
    @Field(String, { trim: true }) label!: string;
    @Field(String, { optional: true }) note?: string;
    @Field(String, { hidden: true, optional: true }) token?: string;
  }

  @Embedded()
  class Offer {
    @Field(String) @Expose({ name: 'title' }) name!: string;
    @Field(Number) @Exclude() cost = 0;
    @Field(Number) @Expose({ groups: ['staff'] }) margin = 0;
  }

  @Entity('wallets')
  class Wallet {
    _id!: ObjectId;
    @Field([() => Card]) cards: Card[] = [];
    @Field(mapOf(() => Card)) byShop = new Map<string, Card>();
    @Field([() => Offer]) offers: Offer[] = [];
    @Field(Object) extra: unknown = {};
  }

  const [_id, cardId, at] = [new ObjectId(), new ObjectId(), new Date(5)];
  const original = {
    _id,
    cards: [
      { label: 'a', token: 'A', old: 1 },
      { _id: cardId, label: 'b', note: 'n', token: 'B', old: 2 },
    ],
    byShop: { x: { label: 'c', token: 'C', old: 3 } },
    offers: [{ name: 'o', cost: 4, margin: 5 }],
    extra: { at, log: [{ by: cardId, n: 1 }] },
  };
  const loaded = async () => {
    await db.raw.collection('wallets').deleteMany({});
    await db.raw.collection('wallets').insertOne(original);
    const wallet = await DB.repository(Wallet).query().firstOrFail();
    return { wallet, body: JSON.parse(JSON.stringify(wallet)) };
  };

  it('writes nothing if nothing differs', async () => {
    const { wallet, body } = await loaded();
    db.sent();
    await DB.repository(Wallet).save(fill(wallet, body));
    expect(db.sent()).toEqual([]);
  });

  it('keeps what JSON does not show, in elements that move or are edited', async () => {
    const { wallet, body } = await loaded();
    body.cards = [{ label: 'new' }, { _id: body.cards[1]._id, label: ' B2 ' }, body.cards[0]];
    body.byShop = { x: { label: 'C2' }, y: { label: 'd' } };
    body.offers.unshift({ title: 'p' });
    body.extra.log[0].n = 2;
    await DB.repository(Wallet).save(fill(wallet, body));
    expect(await db.raw.collection('wallets').findOne()).toEqual({
      _id,
      cards: [{ label: 'new' }, { _id: cardId, label: 'B2', token: 'B', old: 2 }, original.cards[0]],
      byShop: { x: { label: 'C2', token: 'C', old: 3 }, y: { label: 'd' } },
      offers: [{ name: 'p', cost: 0, margin: 0 }, original.offers[0]],
      extra: { at, log: [{ by: cardId, n: 2 }] },
    });
  });

  it('refuses an edit of an element with no id that would lose a hidden value, and changes nothing', async () => {
    const { wallet, body } = await loaded();
    body.cards[0].label = body.cards[1].label = 'z';
    expect(issuesOf(() => fill(wallet, body))).toEqual(['cards']);
    expect(wallet.cards.map(({ label }) => label)).toEqual(['a', 'b']);
    body.cards[0].token = 'Z';
    await db.raw.collection('wallets').updateOne({}, { $unset: { 'cards.0.old': 1 } });
    await DB.repository(Wallet).reload(wallet);
    expect(fill(wallet, body, { allow: ['cards.token'] }).cards.map(({ token }) => token)).toEqual(['Z', 'B']);
    expect(fill(wallet, { cards: [] }).cards).toEqual([]);
  });

  it('refuses an edit of an element with no id that would lose undeclared fields', async () => {
    const { wallet } = await loaded();
    const cards = [{ label: 'a' }, { label: 'b', old: 1 }];
    await db.raw.collection('wallets').updateOne({}, { $set: { cards } });
    await DB.repository(Wallet).reload(wallet);
    for (const labels of [['a', 'z'], ['z']])
      expect(() => fill(wallet, { cards: labels.map((label) => ({ label })) })).toThrow('undeclared stored fields');
    await DB.repository(Wallet).save(fill(wallet, { cards: [{ label: 'z' }, { label: 'b' }] }));
    expect((await db.stored('wallets'))[0]?.cards).toEqual([{ label: 'z' }, cards[1]]);
  });
});

it('takes back the null that a free-form field shows, and refuses a new one', async () => {
  await db.raw.collection('imports').insertOne({ name: 'a', extra: null });
  const imports = DB.repository(Import);
  const loaded = await imports.query().firstOrFail();
  await imports.save(fill(loaded, { ...JSON.parse(JSON.stringify(loaded)), name: 'b' }));
  expect(await db.stored('imports')).toMatchObject([{ name: 'b', extra: null }]);
  expect(issuesOf(() => fill(new Import(), { extra: null }))).toEqual(['extra']);
});
