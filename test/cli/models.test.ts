import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { Binary, BSONRegExp, DBRef, Decimal128, Double, Long, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import { Database, DeletedAt, Embedded, Entity, Field, Id, mapOf, Model, Variant } from 'tacit-odm';
import { afterAll, beforeEach, expect, test, vi } from 'vitest';
import { checkModel } from '../../src/cli/survey/check.js';
import { pullModels } from '../../src/cli/survey/pull.js';
import { markOf, schemaOf } from '../../src/schema/index.js';
import { useDatabase } from '../support/harness.js';
import { IS_LONG } from '../support/long.js';

const { client, name, raw } = useDatabase();
const ALL = { sample: undefined, collections: undefined };
// Inside the project, where the generated files find its packages.
const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
mkdirSync(here('../../.tacit'), { recursive: true });
const folder = mkdtempSync(here('../../.tacit/pulled-'));

beforeEach(() => {
  const progress = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  return () => progress.mockRestore();
});
afterAll(() => rmSync(folder, { recursive: true }));

const SCALARS = [
  ['', 'text'],
  [0, 7, new Double(1.5), Long.fromInt(3), Infinity],
  [1, Long.fromString('9007199254740993')],
  [2, new Decimal128('1.10'), Long.MAX_VALUE],
  [true, false],
  [new Date(0)],
  [new ObjectId('1'.repeat(24))],
  [new UUID('1'.repeat(32))],
  [new UUID('1'.repeat(32)), new Binary(Buffer.alloc(3), 4), Buffer.from('a')],
];
const ODD = [null, NaN, '', 0.5, [], {}, [null], new Decimal128('NaN'), new BSONRegExp('a'), new MinKey()];
const RARE = [new Timestamp({ t: 1, i: 1 }), new DBRef('users', new ObjectId('2'.repeat(24)))];
const KEYS = [
  'name',
  'size',
  'first name',
  'first-name',
  'save',
  'toJSON',
  'constructor',
  'class',
  '2020',
  'a.b',
  "it's",
  '名',
  '__t',
  '__v',
];

/** Generates generators: each draws values of one form, of which a few may be odd or absent. */
const { record: forms } = fc.letrec<Record<'form' | 'record', fc.Arbitrary<any>>>((tie) => ({
  form: fc
    .tuple(
      fc.oneof(
        { maxDepth: 3 },
        { weight: 4, arbitrary: fc.constantFrom(...SCALARS).map((values) => fc.constantFrom<any>(...values)) },
        tie('form').map((form) => fc.array(form, { maxLength: 2 })),
        tie('form').map((form) => fc.dictionary(fc.constantFrom('1', '22', 'a@b.c'), form, { maxKeys: 2 })),
        tie('record'),
      ),
      fc.option(fc.constantFrom<any>(...ODD, ...RARE, null, null), { freq: 2, nil: undefined }),
    )
    .map(([form, odd]) => (odd === undefined ? form : fc.oneof({ weight: 9, arbitrary: form }, fc.constant(odd)))),
  record: fc
    .tuple(fc.dictionary(fc.constantFrom(...KEYS), tie('form'), { minKeys: 2, maxKeys: 5 }), fc.boolean())
    .map(([fields, isSparse]) => fc.record({ ...fields }, isSparse ? { requiredKeys: [] } : {})),
}));

const IDS = [() => new ObjectId(), (n: number) => n, (n: number) => (n % 2 ? `${n}` : n), (n: number) => ({ day: n })];
const NAMES = ['users', 'Users', 'dates', 'models', 'order-lines', '2020.logs', "it's", 'records', 'статьи', 'maps'];

test('pulled models compile, load every document, pass the check and declare the indexes', async () => {
  const untidy = client.db(`${name}_untidy`);
  const collections = IS_LONG ? [...NAMES, ...NAMES.map((one) => `old_${one}`)] : NAMES;
  for (const [seed, form] of fc.sample(forms, { seed: 1, numRuns: collections.length }).entries()) {
    const documents = fc.sample(form, { seed, numRuns: 25 });
    const withIds = documents.map((fields, n) => ({ ...fields, _id: IDS[seed % IDS.length]!(n) }));
    await untidy.collection<any>(collections[seed]!).insertMany(withIds);
  }
  const shops = await untidy.createCollection('shops', { collation: { locale: 'sv' } });
  const views = Object.fromEntries(Array.from({ length: 600 }, (_, n) => [`page${n}`, { hits: n }]));
  await shops.insertMany([{ 'e-mail': 'a', lines: [{ sku: 'x' }], at: new Date(), views }, { 'e-mail': null }]);
  await shops.createIndexes([
    { key: { 'e-mail': 1 }, unique: true },
    { key: { 'lines.sku': 1, 'lines.unseen': -1 }, name: 'by sku', sparse: true },
    {
      key: { at: 1 },
      expireAfterSeconds: 60,
      partialFilterExpression: { 'e-mail': { $gt: '' }, at: { $gt: new Date(0) } },
    },
    { key: { code: 1 }, partialFilterExpression: { code: { $gte: Buffer.alloc(0) } } },
    { key: { title: 'text', 'e-mail': 'text' }, weights: { title: 5 }, collation: { locale: 'simple' } },
    { key: { 'place.spot': '2dsphere' } },
    { key: { 'views.$**': 1 }, collation: { locale: 'en', strength: 2 } },
  ]);
  await untidy.createCollection('empty');

  const source = await pullModels(untidy, ALL);
  const file = join(folder, 'models.ts');
  writeFileSync(file, source);
  expect(source).toContain('@Field(mapOf(() => ShopView), { optional: true }) views?: Map<string, ShopView>;');
  if (IS_LONG) {
    // Loading the compiler and the project's types takes longer than all the rest.
    const { errorsIn, programOf } = await import('../types/compile.js');
    expect(errorsIn(programOf([file]), file), source).toEqual([]);
  }

  const models = Object.values<any>(await import(file)).filter((one) => markOf(one)?.kind === 'entity');
  expect(models).toHaveLength(collections.length + 2);
  const db = await Database.connect(client, { database: untidy.databaseName, models, sync: false });
  try {
    for (const model of models) {
      const count = await untidy.collection(schemaOf(model).collection).countDocuments();
      expect(await db.repository(model).find()).toHaveLength(count);
      expect(await checkModel(untidy, schemaOf(model))).toMatchObject({ documents: count, misfits: [] });
    }
    expect(await db.diffIndexes()).toEqual([]);
  } finally {
    await db.close();
  }
}, 120_000);

test('pull gives each field its narrowest type, from a sample too, and passes over what is no model', async () => {
  const shop = client.db(`${name}_shop`);
  const order = { total: new Decimal128('1'), 'paid at': null, tags: ['a'], lines: [{ quantity: 1 }], note: 1 };
  const paid = { ...order, total: 2, 'paid at': new Date(), note: 'x', gift: true };
  await shop.collection('orders').insertMany([order, paid, { ...paid }]);
  for (const other of ['fs.files', 'fs.chunks', 'tacit_outbox']) await shop.createCollection(other);
  expect(await pullModels(shop, ALL)).toMatchInlineSnapshot(`
    "import { Decimal128 } from 'mongodb';
    import { Embedded, Entity, Field, Model } from 'tacit-odm';

    @Embedded()
    export class OrderLine {
      @Field(Number) quantity!: number;
    }

    @Entity('orders')
    export class Order extends Model {
      @Field(Decimal128) total!: Decimal128;
      @Field(Date, { nullable: true, name: 'paid at' }) paidAt!: Date | null;
      @Field([String]) tags!: string[];
      @Field([() => OrderLine]) lines!: OrderLine[];
      // Seen: string (2), int (1)
      @Field(Object) note!: unknown;
      @Field(Boolean, { optional: true }) gift?: boolean;
    }
    "
  `);
  expect(await pullModels(shop, { ...ALL, sample: 1 })).not.toContain('Seen');
  await expect(pullModels(shop, { ...ALL, collections: ['order'] })).rejects.toThrow('no collection "order"');
});

test('check counts documents by path and stored type, and finds every misfit of each', async () => {
  @Embedded()
  class Line {
    @Field(Number, { name: 'q' }) quantity!: number;
  }
  @Entity('orders')
  class Order extends Model<number> {
    @Id(Number) override _id!: number;
    @Field([() => Line]) lines: Line[] = [];
    @Field(mapOf(Date), { optional: true }) seen?: Map<string, Date>;
    @DeletedAt() deletedAt?: Date | null;
  }
  @Variant('gift')
  class Gift extends Order {
    @Field(String) to!: string;
  }
  const twice = { lines: [{ q: '1' }, { q: '2' }] };
  const documents = [
    twice,
    twice,
    twice,
    { ...twice, deletedAt: new Date() },
    { lines: [null, { q: NaN }], seen: { a: 1 } },
  ];
  const others = [{ __t: 'gift', to: 5 }, { __t: 'gift' }, { to: 5, seen: null }];
  await raw.collection<any>('orders').insertMany([...documents, ...others].map((fields, _id) => ({ _id, ...fields })));

  const { misfits, ...totals } = await checkModel(raw, schemaOf(Gift).root);
  expect(totals).toEqual({ model: 'Order', collection: 'orders', documents: 8, unloadable: 6 });
  expect(misfits.map(({ path, found, count, sampleIds }) => [path, found, count, sampleIds])).toEqual([
    ['lines.*', 'null', 1, [4]],
    ['lines.*.q', 'string', 4, [0, 1, 2]],
    ['lines.*.q', 'NaN', 1, [4]],
    ['seen.*', 'int', 1, [4]],
    ['to', 'int', 1, [5]],
    ['to', 'missing', 1, [6]],
  ]);
});

test('pull declares time series and capped collections, so that its models create them alike', async () => {
  const [from, to] = [client.db(`${name}_kinds`), client.db(`${name}_kinds_copy`)];
  const timeseries = { timeField: 'read at', metaField: 'sensor', granularity: 'minutes' };
  await from.createCollection('readings', { timeseries, expireAfterSeconds: 60 });
  await from.createCollection('log', { capped: true, size: 4096, max: 5 });
  const file = join(folder, 'kinds.ts');
  writeFileSync(file, await pullModels(from, ALL));
  const db = await Database.connect(client, {
    database: to.databaseName,
    models: Object.values<any>(await import(file)),
  });
  await db.close();
  for (const collection of ['readings', 'log'])
    expect(await to.collection(collection).options()).toEqual(await from.collection(collection).options());
});
