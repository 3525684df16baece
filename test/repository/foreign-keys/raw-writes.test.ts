import mongoose from 'mongoose';
import { BelongsTo, Database, DB, Entity, Field, Id, Model, type Ref } from 'tacit-odm';
import { bridgeMongoose } from 'tacit-odm/mongoose';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';
import { serverUri } from '../../support/server.js';

@Entity('shelves')
class Shelf extends Model<number> {
  @Id(Number) override _id!: number;
}

@Entity('books')
class Book extends Model {
  @Field(Number) shelfId!: number;
  @BelongsTo(() => Shelf, 'shelfId', { onDelete: 'cascade' }) shelf?: Ref<Shelf>;
}

bridgeMongoose(mongoose);
const { name, stored } = useDatabase({ models: [Shelf, Book] });

const deletes: Record<string, () => Promise<unknown>> = {
  deleteOne: () => DB.collection('shelves').deleteOne({}),
  findOneAndDelete: () => DB.collection('shelves').findOneAndDelete({}),
  bulkWrite: () => DB.collection('shelves').bulkWrite([{ deleteMany: { filter: {} } }]),
  command: () => DB.command({ delete: 'shelves', deletes: [{ q: {}, limit: 0 }] }),
  native: () => DB.native((session) => DB.client.db(name).collection('shelves').deleteOne({}, { session })),
};

it.each(Object.entries(deletes))('a locked parent that %s deletes gets no further child', async (_, remove) => {
  await Shelf.create({ _id: 1 });
  await DB.transaction(async () => {
    await Book.create({ shelfId: 1 });
    await remove();
    expect((await failure(Book.create({ shelfId: 1 }))).code).toBe('REFERENCE_VIOLATION');
  });
  expect(await stored('books')).toHaveLength(1);
});

it('a locked parent that Mongoose deletes gets no further child', async () => {
  const connection = await mongoose.createConnection(serverUri(), { dbName: name }).asPromise();
  const shelves = connection.model('shelf', new mongoose.Schema({}, { autoCreate: false }), 'shelves');
  const db = await Database.connect(connection.getClient(), { database: name });
  try {
    await Shelf.create({ _id: 1 });
    await db.transaction(async () => {
      await db.repository(Book).create({ shelfId: 1 });
      await shelves.deleteOne({});
      expect((await failure(db.repository(Book).create({ shelfId: 1 }))).code).toBe('REFERENCE_VIOLATION');
    });
  } finally {
    await db.close();
    await connection.close();
  }
});
