import { DBRef } from 'mongodb';
import { DB, Entity, Field, Id, isModified, Model } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('notes')
class Note extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(String) title = 'untitled';
  @Field(Object, { optional: true }) meta?: any;
}

const db = useDatabase({ models: [Note], ignoreUndefined: true });
const store = (...documents: object[]) => db.raw.collection('notes').insertMany(documents);

describe('a document with $ref and $id at its top', () => {
  beforeEach(async () => {
    await store({ _id: 1, title: 'bystander' }, { _id: 2, title: 'link', $ref: 'users', $id: 7 });
  });

  it.each<[string, () => Promise<unknown>]>([
    ['findById', () => Note.findById(2)],
    ['find', () => Note.find()],
    ['a stream', () => Note.where('title', 'link').stream().next()],
    ['lookups in one command', () => DB.transaction(() => Promise.all([Note.findById(1), Note.findById(2)]))],
    ['a read that locks', () => DB.transaction(() => Note.query().lockForUpdate().all())],
  ])('is refused by %s, and not loaded without its fields', async (_, read) => {
    expect(await failure(read)).toMatchObject({ code: 'INVALID_STORED_VALUE', id: 2, path: '$ref' });
  });

  it('can be passed over, or loaded and saved with a projection', async () => {
    const skipped: unknown[] = [];
    const query = Note.query().skipInvalid(({ id }) => skipped.push(id));
    expect([(await query.all()).map(({ _id }) => _id), skipped]).toEqual([[1], [2]]);
    const note = await Note.where('_id', 2).select('title').firstOrFail();
    note.title = 'edited';
    await note.save();
    expect(await Note.distinct('title')).toEqual(['bystander', 'edited']);
  });
});

it('an instance that was loaded with no _id is taken for no other document', async () => {
  const other = db.client.db(`${db.name}_views`);
  await other.collection('source').insertOne({ title: 'nameless' });
  await other.createCollection('notes', { viewOn: 'source', pipeline: [{ $project: { _id: 0 } }] });
  const [nameless] = await DB.within({ database: other.databaseName }, () => Note.find());
  await other.dropCollection('notes');
  await other.collection('notes').insertOne({ title: 'bystander' });
  nameless!.title = 'edited';
  for (const call of [() => nameless!.save(), () => nameless!.delete(), () => nameless!.reload()])
    expect(await failure(call)).toMatchObject({ code: 'NOT_FOUND', message: expect.stringContaining('no _id') });
  expect(await other.collection('notes').distinct('title')).toEqual(['bystander']);
});

describe('a DBRef in a free-form field', () => {
  beforeEach(async () => void (await store({ _id: 1, meta: { owner: { $ref: 'users', $id: 7, role: 'reader' } } })));

  it.each(['role', 'other', '$id'])('refuses the property %s, which BSON would drop', async (key) => {
    const note = (await Note.findById(1))!;
    note.meta.owner[key] = 'admin';
    expect(isModified(note)).toBe(true);
    expect(await failure(note.save())).toMatchObject({ code: 'VALIDATION_FAILED', issues: [{ path: 'meta.owner' }] });
  });

  it('stores an edit of its fields', async () => {
    const note = (await Note.findById(1))!;
    note.meta.owner.fields.role = 'admin';
    await note.save();
    const owner = new DBRef('users', 7 as never, undefined, { role: 'admin' });
    expect((await db.stored('notes'))[0]!.meta).toEqual({ owner });
  });
});
