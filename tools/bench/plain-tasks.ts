import assert from 'node:assert/strict';
import type { Db, Document, ObjectId } from 'mongodb';
import { type Kind, makeDocument, range } from './documents.js';
import { sized } from './scale.js';
import type { Task } from './task.js';

/** A target within a few per cent needs many rounds to be told from the machine's noise. */
const secondsFor = (target?: number): number => (target === undefined ? 0 : 7);

export async function fill(db: Db, kind: Kind, count: number): Promise<Document[]> {
  const documents = range(count).map(() => makeDocument(kind));
  await db.collection(kind).drop();
  await (count === 0 ? db.createCollection(kind) : db.collection(kind).insertMany(documents));
  return documents;
}

export async function idsOf(db: Db, kind: Kind, path = '_id'): Promise<ObjectId[]> {
  const rows = await db
    .collection(kind)
    .aggregate([{ $project: { value: `$${path}` } }])
    .toArray();
  return rows.map(({ value }) => [value as ObjectId].flat()[0] as ObjectId);
}

function creating(name: string, kind: Kind, count: number, target?: number): Task {
  const data = lazily(() => makeDocument(kind));
  return {
    ...{ name, count, target, seconds: secondsFor(target) },
    seed: (db) => fill(db, kind, 0),
    async prepare({ library, db }) {
      await db.collection(kind).deleteMany({});
      const input = data();
      return async () => {
        for (let made = 0; made < count; made++) await library.create(kind, input);
      };
    },
    async check({ db }) {
      const [key = '', value] = Object.entries(data())[0] ?? [];
      assert.equal(await db.collection(kind).countDocuments({ [key]: value as unknown }), count);
    },
  };
}

function lazily<Value>(make: () => Value): () => Value {
  let value: Value | undefined;
  return () => (value ??= make());
}

/** `loads` says whether finding the document is part of the timed work. */
function updating(name: string, kind: Kind, path: string, count: number, loads: boolean, target?: number): Task {
  return {
    ...{ name, count, target, seconds: secondsFor(target) },
    seed: (db) => fill(db, kind, count),
    async prepare({ library, db, serial }) {
      const ids = await idsOf(db, kind);
      const value = `updated_${serial}`;
      const loaded: (Document | null)[] = [];
      if (!loads) for (const id of ids) loaded.push(await library.findById(kind, id));
      return async () => {
        for (const [index, id] of ids.entries()) {
          await library.update(
            kind,
            (loads ? await library.findById(kind, id) : loaded[index]) as Document,
            path,
            value,
          );
        }
      };
    },
    async check({ db, serial }) {
      assert.equal(await db.collection(kind).countDocuments({ [path]: `updated_${serial}` }), count);
    },
  };
}

function finding(name: string, kind: Kind, path: string, count: number, target?: number): Task {
  return {
    ...{ name, count, target, seconds: secondsFor(target) },
    async seed(db) {
      await fill(db, kind, count);
      if (path !== '_id') await db.collection(kind).createIndex({ [path]: 1 });
    },
    async prepare({ library, db }) {
      const values = await idsOf(db, kind, path);
      return async () => {
        const found: (Document | null)[] = [];
        for (const value of values)
          found.push(await (path === '_id' ? library.findById(kind, value) : library.findOne(kind, path, value)));
        return { facts: { distinct: new Set(found.map((one) => one?._id as unknown).filter(Boolean)).size } };
      };
    },
    check: (_, [outcome]) => assert.equal(outcome?.facts?.distinct, count),
  };
}

function findingOwners(name: string, count: number): Task {
  return {
    name,
    count,
    async seed(db) {
      const linked = await fill(db, 'linked', count);
      await fill(db, 'owner', 0);
      await db
        .collection('owner')
        .insertMany(linked.map(({ field_fk }) => ({ _id: field_fk as ObjectId, name: 'owner' })));
      await db.collection('linked').createIndex({ field_fk: 1 });
    },
    async prepare({ library, db }) {
      const ids = await idsOf(db, 'owner');
      return async () => {
        let named = 0;
        for (const id of ids) if ((await library.findOwnerName(id)) === 'owner') named++;
        return { facts: { named } };
      };
    },
    check: (_, [outcome]) => assert.equal(outcome?.facts?.named, count),
  };
}

function readingAll(name: string, kind: Kind, count: number, target: number): Task {
  const firstText = (row: Document | undefined): unknown =>
    (kind === 'small' ? row : (row?.embedded_str_doc_5 as Document))?.field1;
  return {
    ...{ name, count, target, seconds: 5, hasLean: true },
    without: ['driver-als'],
    seed: (db) => fill(db, kind, count),
    prepare: ({ library }) =>
      Promise.resolve(async () => {
        const rows = await library.findAll(kind);
        return { facts: { length: rows.length, last: firstText(rows.at(-1)) } };
      }),
    async check({ db }, [outcome]) {
      const last = await db.collection(kind).findOne({}, { sort: { $natural: -1 } });
      assert.deepEqual(outcome?.facts, { length: count, last: firstText(last ?? undefined) });
    },
  };
}

/** Short runs, so that a library's run and the driver's meet the same machine. */
const CALLS = sized(60, 3);

/** The first ten are the tasks of MongoDB's ODM benchmark, with smaller counts. */
export const PLAIN_TASKS: readonly Task[] = [
  creating('Small: create', 'small', CALLS, 1.05),
  updating('Small: update', 'small', 'field1', CALLS, false),
  finding('Small: find by id', 'small', '_id', CALLS, 1.05),
  findingOwners('Small: find by foreign key', CALLS),
  creating('Large (2.4 MB): create', 'large', 1),
  updating('Large (2.4 MB): update', 'large', 'field1', sized(4, 1), false),
  creating('Nested (7 KB): create', 'nested', CALLS, 1.15),
  updating('Nested (7 KB): update', 'nested', 'embedded_str_doc_1.field1', CALLS, false),
  finding('Nested (7 KB): find by nested field', 'nested', 'embedded_str_doc_1.unique_id', CALLS),
  finding('Nested (7 KB): find by field in array', 'nested', 'embedded_str_doc_array.unique_id', CALLS),
  // Two calls, of which the second compares: the aim is to stay at what was first measured.
  updating('Small: load, edit and save', 'small', 'field1', CALLS, true, 1.13),
  readingAll('Read 10,000 small', 'small', sized(10_000, 50), 0.6),
  readingAll('Read 500 nested', 'nested', sized(500, 5), 0.5),
];
