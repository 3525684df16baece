import { inspect } from 'node:util';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { Database, DB, Embedded, Entity, Field, Id, Model, Repository } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Embedded()
class Place {
  @Field(String) row = 'a';
  @Field(Number) shelf = 1;
}

@Entity('books')
class Book {
  #reads = 0;
  @Id(String) isbn!: string;
  @Field(String) title: string;
  @Field([() => Place]) places: Place[] = [];

  constructor(title = 'untitled') {
    this.title = title;
  }

  get shouted() {
    return this.title.toUpperCase();
  }

  read() {
    return ++this.#reads;
  }
}

class Books extends Repository<Book> {
  readonly #prefix = 'isbn-';

  constructor(database?: Database) {
    super(Book, database);
  }

  numbered(number: number) {
    return this.findById(this.#prefix + number);
  }
}

@Entity('shelves')
class Shelf extends Model {
  @Field(String) name = 'top';
  @Field([() => Place]) places = [new Place()];
}

const db = useDatabase({ models: [Book, Shelf] });
const books = DB.repository(Book);

it('a plain class goes through its repository, with its constructor, getters and #private members', async () => {
  const book = await books.save(Object.assign(new Book('Emma'), { isbn: 'isbn-1' }));
  expect(await db.stored('books')).toEqual([{ _id: 'isbn-1', title: 'Emma', places: [] }]);
  const loaded = (await books.findById('isbn-1'))!;
  expect([loaded.shouted, loaded.read(), loaded.read()]).toEqual(['EMMA', 1, 2]);
  loaded.title = 'Persuasion';
  await books.save(loaded);
  expect(books.toJSON(await books.reload(book))).toEqual({ isbn: 'isbn-1', title: 'Persuasion', places: [] });
  await books.delete(book);
  expect(await books.exists({ isbn: 'isbn-1' })).toBe(false);
});

it('a custom id is required, unique and fixed', async () => {
  expect((await failure(books.create({}))).issues).toMatchObject([{ path: 'isbn' }]);
  const book = await books.create({ isbn: 'a' });
  expect(await failure(books.create({ isbn: 'a' }))).toMatchObject({ code: 'DUPLICATE_KEY', fields: ['isbn'] });
  book.isbn = 'b';
  expect((await failure(books.save(book))).issues).toMatchObject([{ path: 'isbn' }]);
});

it.each([
  ['Number', Number, 7],
  ['BigInt', BigInt, 2n ** 60n],
  ['Date', Date, new Date(5)],
  ['UUID', UUID, new UUID()],
  ['Decimal128', Decimal128, new Decimal128('1.50')],
  ['Buffer', Buffer, Buffer.from('id')],
  ['an embedded class', () => Place, new Place()],
])('an id may be of %s', async (_, type, _id) => {
  @Entity('keyed')
  class Keyed extends Model<any> {
    @Id(type as any) override _id: any = undefined;
    @Field(Number) n = 0;
  }
  await Keyed.create({ _id });
  const keyed = (await Keyed.findById(_id))!;
  keyed.n++;
  await keyed.save();
  expect(await keyed.reload()).toEqual({ _id, n: 1 });
  expect(await Keyed.findOrCreate({ _id })).toEqual(keyed);
  await keyed.delete();
  expect(await db.stored('keyed')).toEqual([]);
});

it('a subclass of Repository uses the default connection, or the one that it is given', async () => {
  await new Books().create({ isbn: 'isbn-1' });
  expect(await new Books().numbered(1)).toBeInstanceOf(Book);
  const other = await Database.connect(serverUri(), { database: `${db.name}_other` });
  try {
    expect(await new Books(other).numbered(1)).toBeNull();
  } finally {
    await other.close();
  }
});

it('an instance shows its fields and nothing else, whatever has happened to it', async () => {
  const _id = new ObjectId();
  await db.raw.collection('shelves').insertOne({ _id, extra: 1, places: [{ row: 'a', extra: 2 }] });
  const loaded = (await Shelf.findById(_id))!;
  await Object.assign(loaded, { name: 'low' }).save();
  for (const shelf of [loaded, await Shelf.create({ name: 'low' })]) {
    const twin = Object.assign(new Shelf(), { _id: shelf._id, name: 'low' });
    expect(shelf).toStrictEqual(twin);
    expect(inspect(shelf, { showHidden: true, depth: null })).toBe(inspect(twin, { showHidden: true, depth: null }));
    expect(Reflect.ownKeys(shelf).sort()).toEqual(['_id', 'name', 'places']);
    expect(Reflect.ownKeys(shelf.places[0]!)).toEqual(['row', 'shelf']);
    for (const descriptor of Object.values(Object.getOwnPropertyDescriptors(shelf))) {
      expect(descriptor).toMatchObject({ writable: true, enumerable: true, configurable: true });
    }
  }
});

it('a field named like a member of Model is an invalid model', async () => {
  @Entity('clashing')
  class Clashing extends Model {}
  Field(String)(Clashing.prototype, 'save');
  expect(await failure(Clashing.find())).toMatchObject({
    code: 'INVALID_MODEL',
    message: expect.stringContaining('save'),
  });
});
