import { createRequire } from 'node:module';
import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';
import { Decimal128, MongoClient, ObjectId, UUID } from 'mongodb';
import { Database, Entity, Field, Model } from 'tacit-odm';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const require = createRequire(import.meta.url);

/** The driver and bson, evaluated again, so that none of their classes is ours. */
function loadDriverAgain() {
  const cached = Object.entries(require.cache).filter(([path]) => /node_modules[\\/](mongodb|bson)[\\/]/.test(path));
  for (const [path] of cached) delete require.cache[path];
  const driver = require('mongodb');
  Object.assign(require.cache, Object.fromEntries(cached));
  return driver;
}

@Entity('cards')
class Card extends Model {
  @Field(String, { unique: true, hidden: true }) secret!: string;
  @Field(Decimal128, { optional: true }) limit?: Decimal128;
  @Field(Object, { optional: true }) extra?: any;
}

const { name, fail, stored } = useDatabase();
const other = loadDriverAgain();
const client = new other.MongoClient(serverUri(), { appName: name });
let db: Database;

beforeAll(async () => {
  expect(client).not.toBeInstanceOf(MongoClient);
  db = await Database.connect(client, { database: name, models: [Card] });
});
afterAll(async () => {
  await db.close();
  await client.close();
});

it.each([
  ['a write conflict', 'insert', 112, 2],
  ['a lost connection', 'insert', { closeConnection: true }, 2],
  ['a transient commit error', 'commitTransaction', 251, 2],
  ['a lost commit', 'commitTransaction', { closeConnection: true }, 1],
])('recognises %s from another copy of the driver', async (_, command, how, attempts) => {
  await fail(command, how);
  const attempt = await db.transaction((tx) => Card.create({ secret: 'a' }).then(() => tx.attempt));
  expect([attempt, (await stored('cards')).length]).toEqual([attempts, 1]);
});

it('names a duplicate key, and hides its value', async () => {
  await Card.create({ secret: 's3cret' });
  const twins = [{ secret: 'other' }, { secret: 's3cret' }];
  for (const write of [() => Card.create(twins[1]!), () => db.transaction(() => Card.insertMany(twins))]) {
    const error = await failure(write);
    expect(error.code).toBe('DUPLICATE_KEY');
    expect(inspect(error, { depth: null })).not.toContain('s3cret');
  }
});

it("takes that copy's BSON values, and loads ours", async () => {
  const values = { _id: new other.ObjectId(), limit: new other.Decimal128('1.5'), extra: { key: new other.UUID() } };
  await Card.create({ secret: 'a', ...values });
  const card = (await Card.findById(values._id))!;
  expect([card._id.constructor, card.limit!.constructor, card.extra.key.constructor]).toEqual([
    ObjectId,
    Decimal128,
    UUID,
  ]);
  expect(String(card.extra.key)).toBe(String(values.extra.key));
});

it('reads files through it', async () => {
  await db.files().upload('a.txt', Buffer.from('text'));
  expect(await text(db.files().download('a.txt'))).toBe('text');
});

it('refuses a client of another BSON major at connect, and leaves it open', async () => {
  const majorOf = (driver: any) => new driver.ObjectId()[Symbol.for('@@mdb.bson.version')];
  const driver = ['@mikro-orm/mongodb', 'mongoose']
    .map((user) => createRequire(require.resolve(user))('mongodb'))
    .find((candidate) => majorOf(candidate) !== majorOf(other));
  const foreign = new driver.MongoClient(serverUri());
  const error = await failure(Database.connect(foreign));
  expect([error.code, error.message]).toEqual(['INVALID_ARGUMENT', expect.stringContaining(`BSON ${majorOf(driver)}`)]);
  await foreign.db('admin').command({ ping: 1 });
  await foreign.close();
});
