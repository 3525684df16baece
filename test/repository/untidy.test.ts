import { inspect } from 'node:util';
import { Binary } from 'mongodb';
import {
  BelongsTo,
  DB,
  Embedded,
  Entity,
  Field,
  Id,
  InvalidStoredValueError,
  Model,
  type Ref,
  TacitError,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Part {
  @Field(Number, { name: 'w' }) weight = 0;
}

@Entity('rows')
class Row extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(Number, { optional: true }) n?: number;
  @Field(String, { optional: true }) name?: string;
  @Field(Buffer, { optional: true }) key?: Buffer;
  @Field([() => Part]) parts: Part[] = [];
  @Field(Number, { optional: true }) parentId?: number;
  @BelongsTo(() => Row, 'parentId') parent?: Ref<Row | null>;
}

const url = { toStored: (value: URL) => value.href, fromStored: (text: string) => new URL(text) };

@Entity('links')
class Link extends Model<string> {
  @Id(String, { hidden: true }) override _id!: string;
  @Field(url) target!: URL;
}

const db = useDatabase({ models: [Row, Link] });
const BAD = { n: '' };
const seed = (...documents: object[]) =>
  db.raw.collection<any>('rows').insertMany(documents.map((fields, index) => ({ _id: index + 1, ...fields })));
const ids = (rows: Row[]) => rows.map(({ _id }) => _id);

async function drain(stream: AsyncIterable<Row>) {
  const rows: Row[] = [];
  const error = await (async () => {
    for await (const row of stream) rows.push(row);
  })().catch((thrown) => thrown);
  return [ids(rows), error?.id ?? error];
}

describe('INVALID_STORED_VALUE', () => {
  it('names the collection that was read, the id and the stored path', async () => {
    await db.raw.collection<any>('archive').insertOne({ _id: 7, parts: [{ w: 1 }, { w: 'heavy' }] });
    const archive = DB.repository(Row).within({ collection: 'archive' });
    const error = await failure(archive.find());
    expect([error instanceof InvalidStoredValueError, error instanceof TacitError]).toEqual([true, true]);
    expect({ ...error }).toMatchObject({ collection: 'archive', id: 7, path: 'parts.1.w', written: false });
    expect(await failure(archive.distinct('parts.weight'))).toMatchObject({ collection: 'archive', path: 'parts.w' });
  });

  it('has a hidden id, but does not show it', async () => {
    await db.raw.collection<any>('links').insertOne({ _id: 'hush', target: 5 });
    const error = await failure(Link.find());
    expect([error.id, inspect(error).includes('hush')]).toEqual(['hush', false]);
  });
});

describe('findOneAnd…', () => {
  const after = { returnDocument: 'after' } as const;

  it.each<[string, () => Promise<unknown>]>([
    ['delete', () => Row.findOneAndDelete({})],
    ['update', () => Row.findOneAndUpdate({}, { name: 'new' })],
    ['update of another field', () => Row.findOneAndUpdate({}, { name: 'new' }, after)],
    ['upsert', () => Row.findOneAndUpdate({ _id: 1 }, { name: 'new' }, { upsert: true })],
    ['replace', () => Row.findOneAndReplace({}, { name: 'new' })],
    ['delete in a transaction', () => DB.transaction(() => Row.findOneAndDelete({}))],
  ])('leaves a document that it cannot load as it is: %s', async (_, write) => {
    await seed(BAD, { n: 1 });
    expect(await failure(write)).toMatchObject({ code: 'INVALID_STORED_VALUE', id: 1, written: false });
    expect(await db.stored('rows')).toEqual([
      { _id: 1, ...BAD },
      { _id: 2, n: 1 },
    ]);
  });

  it('lets no transaction commit the write by catching the error', async () => {
    await seed(BAD);
    expect((await failure(DB.transaction(() => failure(Row.findOneAndDelete({}))))).code).toBe('TRANSACTION_DOOMED');
    expect(await Row.count()).toBe(1);
  });

  it('leaves a document that a converter refuses', async () => {
    await db.raw.collection<any>('links').insertOne({ _id: 'a', target: 'no address' });
    expect(await failure(Link.findOneAndDelete({}))).toMatchObject({ path: 'target', written: false });
    expect(await Link.count()).toBe(1);
  });

  it('works where the result is free of the bad value', async () => {
    await seed(BAD, BAD, BAD, BAD, { n: 1, name: 'last' });
    expect(await Row.findOneAndUpdate({ _id: 1 }, { n: 5 }, after)).toMatchObject({ n: 5 });
    expect(await Row.findOneAndReplace({ _id: 2 }, { n: 6 }, after)).toMatchObject({ n: 6 });
    expect(await Row.findOneAndDelete({ _id: 3 }, { projection: ['name'] })).toMatchObject({ _id: 3 });
    expect(await Row.findOneAndDelete({}, { sort: { name: -1 } })).toMatchObject({ _id: 5 });
    expect(await Row.count()).toBe(3);
  });

  it('is held back by a bad value in another element than the one that it changes', async () => {
    await seed({ parts: [{ w: 1 }, { w: 'heavy' }] });
    expect(await failure(Row.findOneAndUpdate({}, { 'parts.0.weight': 2 }, after))).toMatchObject({ written: false });
    expect(await Row.findOneAndUpdate({}, { 'parts.1.weight': 3 }, after)).toMatchObject({
      parts: [{ weight: 1 }, { weight: 3 }],
    });
  });

  it('says so if the write was stored all the same', async () => {
    await seed({ parts: [{ w: 1 }, { w: 'heavy' }] });
    const error = await failure(Row.findOneAndUpdate({ 'parts.weight': 1 }, { 'parts.$.weight': 2 }, after));
    expect(error).toMatchObject({ written: true, message: expect.stringContaining('The write is stored') });
  });
});

it('a stream yields all that comes before a document that it cannot load, or whose relation it cannot', async () => {
  await seed({}, {}, {}, { parentId: 6 }, {}, BAD, {});
  expect(await drain(Row.query().stream())).toEqual([[1, 2, 3, 4, 5], 6]);
  expect(await drain(Row.where('_id', '<', 6).include('parent').stream())).toEqual([[1, 2, 3], 6]);
});

describe('skipInvalid', () => {
  const skipped: unknown[] = [];
  const rows = Row.query()
    .orderBy('_id')
    .skipInvalid(({ id }) => skipped.push(id));
  const withSkipped = async (work: Promise<unknown>) => [await work, skipped.splice(0)];

  it('passes each bad document to its function once, and fills a limit with good ones', async () => {
    await seed(BAD, BAD, {}, BAD, {}, {}, BAD);
    expect(await withSkipped(rows.all().then(ids))).toEqual([
      [3, 5, 6],
      [1, 2, 4, 7],
    ]);
    expect(await withSkipped(rows.limit(2).all().then(ids))).toEqual([
      [3, 5],
      [1, 2, 4],
    ]);
    expect(await withSkipped(rows.first())).toMatchObject([{ _id: 3 }, [1, 2]]);
    expect(await withSkipped(drain(rows.options({ batchSize: 2 }).stream()))).toEqual([
      [[3, 5, 6], undefined],
      [1, 2, 4, 7],
    ]);
    expect(await withSkipped(drain(rows.limit(2).stream()))).toEqual([
      [[3, 5], undefined],
      [1, 2, 4],
    ]);
    expect(await withSkipped(rows.paginate({ size: 3 }))).toMatchObject([{ items: [{ _id: 3 }], total: 7 }, [1, 2]]);

    const paged: number[] = [];
    for (let after: string | null | undefined; after !== null;) {
      const page = await rows.page({ size: 1, after });
      paged.push(...ids(page.items));
      after = page.next;
    }
    expect([paged, skipped.splice(0)]).toEqual([
      [3, 5, 6],
      [1, 2, 4, 7],
    ]);
  });

  it('passes over a bad related document', async () => {
    await seed(BAD, { parentId: 1 });
    expect(await withSkipped(rows.where('_id', 2).include('parent').first())).toMatchObject([{ parent: null }, [1]]);
  });

  it('stops where its function fails, and needs one', async () => {
    await seed({}, BAD, {});
    const stopping = Row.query().skipInvalid((error) => Promise.reject(error));
    expect((await failure(stopping.all())).id).toBe(2);
    expect(await drain(stopping.stream())).toEqual([[1], 2]);
    expect(
      (
        await failure(
          Row.query()
            .skipInvalid(undefined as any)
            .all(),
        )
      ).code,
    ).toBe('INVALID_ARGUMENT');
  });
});

it('a Binary keeps its subtype in a filter, in a write, and through a loaded Buffer', async () => {
  const key: any = new Binary(Buffer.alloc(16, 1), 3);
  await seed({ key }, { key: Buffer.alloc(16, 1) });
  await Row.create({ _id: 3, key });
  expect(ids(await Row.find({ key }))).toEqual([1, 3]);
  expect(ids(await Row.find({ key: (await Row.findById(1))!.key }))).toEqual([1, 3]);
});

it('a Buffer that is stored as a UUID is base64 in JSON, and keeps its subtype in a filter', async () => {
  await seed({ key: new Binary(Buffer.alloc(16, 1), Binary.SUBTYPE_UUID) });
  const row = await Row.query().firstOrFail();
  expect(row.toJSON()).toMatchObject({ key: Buffer.alloc(16, 1).toString('base64') });
  expect(await Row.count({ key: row.key })).toBe(1);
});

it('a filter over 16 MB is refused before it is sent', async () => {
  const name = 'x'.repeat(17_000_000);
  for (const call of [Row.count({ name }), Row.where('name', name).delete(), Link.findById(name)].map(failure)) {
    expect(await call).toMatchObject({ code: 'INVALID_FILTER', message: expect.stringContaining('16 MB') });
  }
  expect(db.sent()).toEqual([]);
});
