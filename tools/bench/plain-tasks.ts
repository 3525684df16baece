import assert from 'node:assert/strict';
import type { Db, Document, ObjectId } from 'mongodb';
import { type Kind, makeDocument, range } from './documents.js';
import { sized } from './scale.js';
import type { Task } from './task.js';

/** A target within a few per cent needs many rounds to be told from the machine's noise. */
const secondsFor = (target?: number): number => (target === undefined ? 1.5 : 9);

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

/** One task's calls: how many a run makes, and how many callers share them. */
interface Calls {
  readonly name: string;
  readonly count: number;
  readonly target?: number;
  readonly callers?: number;
}

const factsOf = ({ name, count, target }: Calls): Pick<Task, 'name' | 'count' | 'target' | 'seconds'> => ({
  name,
  count,
  target,
  seconds: secondsFor(target),
});

async function callAll({ count, callers = 1 }: Calls, call: (index: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  const caller = async (): Promise<void> => {
    while (next < count) await call(next++);
  };
  await Promise.all(range(callers).map(caller));
}

/** Code that runs once for each call is optimized only after some thousands, which many callers get through sooner. */
function warmed(calls: Calls, make: (calls: Calls) => Task): Task {
  const task = make({ name: `Warm-up: ${calls.name}`, count: sized(500, 3), callers: 8 });
  return { ...make(calls), warmUp: [{ task, ms: calls.target === undefined ? 1_200 : 4_000 }] };
}

function creating(calls: Calls, kind: Kind): Task {
  const { count } = calls;
  const data = lazily(() => makeDocument(kind));
  return {
    ...factsOf(calls),
    seed: (db) => fill(db, kind, 0),
    async prepare({ library, db }) {
      await db.collection(kind).deleteMany({});
      const input = data();
      return () => callAll(calls, () => library.create(kind, input));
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
function updating(calls: Calls, kind: Kind, path: string, loads: boolean): Task {
  const { count } = calls;
  return {
    ...factsOf(calls),
    seed: (db) => fill(db, kind, count),
    async prepare({ library, db, serial }) {
      const ids = await idsOf(db, kind);
      const value = `updated_${serial}`;
      const load = (index: number): Promise<Document | null> => library.findById(kind, ids[index] as ObjectId);
      const loaded = loads ? [] : await Promise.all(range(count).map(load));
      return () =>
        callAll(calls, async (index) =>
          library.update(kind, (loads ? await load(index) : loaded[index]) as Document, path, value),
        );
    },
    async check({ db, serial }) {
      assert.equal(await db.collection(kind).countDocuments({ [path]: `updated_${serial}` }), count);
    },
  };
}

function finding(calls: Calls, kind: Kind, path: string): Task {
  const { count } = calls;
  return {
    ...factsOf(calls),
    async seed(db) {
      await fill(db, kind, count);
      if (path !== '_id') await db.collection(kind).createIndex({ [path]: 1 });
    },
    async prepare({ library, db }) {
      const values = await idsOf(db, kind, path);
      return async () => {
        const found: (Document | null)[] = [];
        await callAll(calls, async (index) => {
          const value = values[index] as ObjectId;
          found.push(await (path === '_id' ? library.findById(kind, value) : library.findOne(kind, path, value)));
        });
        return { facts: { distinct: new Set(found.map((one) => one?._id as unknown).filter(Boolean)).size } };
      };
    },
    check: (_, [outcome]) => assert.equal(outcome?.facts?.distinct, count),
  };
}

function findingOwners(calls: Calls): Task {
  const { count } = calls;
  return {
    ...factsOf(calls),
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
        await callAll(calls, async (index) => {
          if ((await library.findOwnerName(ids[index] as ObjectId)) === 'owner') named++;
        });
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

const single = (name: string, make: (calls: Calls) => Task, target?: number): Task =>
  warmed({ name, count: CALLS, target }, make);

/** The first ten are the tasks of MongoDB's ODM benchmark, with smaller counts. */
export const PLAIN_TASKS: readonly Task[] = [
  single('Small: create', (calls) => creating(calls, 'small'), 1.05),
  single('Small: update', (calls) => updating(calls, 'small', 'field1', false)),
  single('Small: find by id', (calls) => finding(calls, 'small', '_id'), 1.05),
  single('Small: find by foreign key', findingOwners),
  creating({ name: 'Large (2.4 MB): create', count: 1 }, 'large'),
  updating({ name: 'Large (2.4 MB): update', count: sized(4, 1) }, 'large', 'field1', false),
  single('Nested (7 KB): create', (calls) => creating(calls, 'nested'), 1.15),
  single('Nested (7 KB): update', (calls) => updating(calls, 'nested', 'embedded_str_doc_1.field1', false)),
  single('Nested (7 KB): find by nested field', (calls) => finding(calls, 'nested', 'embedded_str_doc_1.unique_id')),
  single('Nested (7 KB): find by field in array', (calls) =>
    finding(calls, 'nested', 'embedded_str_doc_array.unique_id'),
  ),
  // Two calls, of which the second compares: the aim is to stay at what was first measured.
  single('Small: load, edit and save', (calls) => updating(calls, 'small', 'field1', true), 1.13),
  readingAll('Read 10,000 small', 'small', sized(10_000, 50), 0.6),
  readingAll('Read 500 nested', 'nested', sized(500, 5), 0.5),
];
