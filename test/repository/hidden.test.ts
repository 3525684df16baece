import { inspect } from 'node:util';
import { DB, Embedded, Entity, Field, Index, mapOf, Model, trusted, Version } from 'tacit-odm';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failure, useDatabase } from '../support/harness.js';

const SECRET = 'opensesame';

@Embedded()
class Device {
  @Field(String, { hidden: true, optional: true }) key?: string;
}

@Entity('logins')
@Index({ name: 1, 'device.key': 1 }, { unique: true })
class Login extends Model {
  @Field(String) name!: string;
  @Field(String, { hidden: true, unique: true, optional: true, name: 't' }) token?: string;
  @Field(Number, { hidden: true, optional: true }) pin?: number;
  @Field(String, {
    hidden: true,
    optional: true,
    validate: z.string().refine(() => false, { error: ({ input }) => String(input) }),
  })
  answer?: string;
  @Field(mapOf(Number), { hidden: true, optional: true }) codes?: Map<string, number>;
  @Field(Object, { hidden: true, optional: true }) vault?: any;
  @Field(() => Device) device = new Device();
  @Version() version!: number;
}

const db = useDatabase({ models: [Login] });
const logins = db.raw.collection('logins');
const bo = { name: 'bo' };
const token = { token: SECRET };
const thief = { name: 'cy', ...token };

function expectNoSecret(error: unknown) {
  expect(inspect(error, { depth: null, showHidden: true, maxStringLength: null, maxArrayLength: null })).not.toContain(
    SECRET,
  );
}

beforeAll(() =>
  db.raw.command({ collMod: 'logins', validator: { $jsonSchema: { properties: { t: { maxLength: 12 } } } } }),
);
beforeEach(() => Login.insertMany([{ name: 'ann', ...token, device: { key: SECRET }, vault: { a: SECRET } }, bo]));

describe.each([
  ['alone', (work: () => Promise<unknown>) => work()],
  ['in a transaction', (work: () => Promise<unknown>) => DB.transaction(work)],
])('%s', (_, run) => {
  it.each(
    Object.entries<() => Promise<unknown>>({
      create: () => Login.create(thief),
      'parallel creates': () =>
        Promise.all([{ name: 'di' }, { name: 'ed' }, thief].map((input) => Login.create(input))),
      save: async () => Object.assign((await Login.findOne(bo))!, token).save(),
      insertMany: () => Login.insertMany([{ name: 'di' }, thief]),
      'an unordered insertMany': () => Login.insertMany([thief, { ...thief, name: 'di' }], { ordered: false }),
      updateOne: () => Login.updateOne(bo, token),
      updateMany: () => Login.updateMany(bo, token),
      'an upsert': () => Login.updateOne({ name: 'cy' }, token, { upsert: true }),
      replaceOne: () => Login.replaceOne(bo, thief),
      findOneAndUpdate: () => Login.findOneAndUpdate(bo, token),
      findOneAndReplace: () => Login.findOneAndReplace(bo, thief),
      'a bulk update': () => Login.bulkWrite([{ updateOne: { filter: bo, update: token } }]),
      'an unordered bulk': () =>
        Login.bulkWrite([{ insertOne: { document: thief } }, { replaceOne: { filter: bo, replacement: thief } }], {
          ordered: false,
        }),
    }),
  )('a duplicate key from %s names the field and not its value', async (_, write) => {
    const error = await failure(run(write));
    expect(error).toMatchObject({ code: 'DUPLICATE_KEY', fields: ['token'] });
    expectNoSecret(error);
  });
});

const secret: any = SECRET;
it.each(
  Object.entries<() => Promise<unknown>>({
    'a duplicate in an embedded field': () => Login.create({ name: 'ann', device: { key: SECRET } }),
    'a duplicate of another field in the document': async () =>
      Login.insertMany([{ name: 'cy' }, { ...bo, vault: { a: SECRET } }]),
    'a failed cast': () => Login.create({ name: 'cy', pin: secret }),
    'a failed cast in JSON': async () => Login.fromJSON({ pin: SECRET }, { allow: ['pin'] }),
    "a schema's message": () => Login.updateOne(bo, { answer: SECRET }),
    'a filter that cannot be cast': () => Login.find({ pin: secret }),
    'an update that cannot be cast': () => Login.updateOne(bo, { $inc: { pin: secret } }),
    'a query with no match': () => Login.where({ ...bo, ...token }).firstOrFail(),
    'a stored value of the wrong type': () => logins.updateOne(bo, { $set: { pin: SECRET } }).then(() => Login.find()),
    'an update that the server cannot apply': () => Login.updateOne({ name: 'ann' }, { 'vault.a.b': 1 } as any),
    "the collection's validator": () => Login.create({ name: 'cy', token: SECRET + SECRET }),
    "the collection's validator in bulk": () =>
      Login.insertMany([{ name: 'di' }, { name: 'cy', token: SECRET + SECRET }]),
    'a pipeline that fails on the value': () =>
      Login.updateOne({ name: 'ann' }, trusted([{ $set: { pin: { $toInt: '$token' } } }])),
  }),
)('the error for %s shows no hidden value', async (_, work) => {
  expectNoSecret(await failure(work));
});
