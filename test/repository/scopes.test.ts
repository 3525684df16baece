import { DB, DeletedAt, Entity, Field, Index, Model, type Repository, UpdatedAt, Variant, Version } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('payments')
@Index({ label: 'text' })
class Payment extends Model {
  @Field(String) label!: string;
  @Field(Number) amount = 1;
  @Version() version!: number;
  @UpdatedAt() updatedAt!: Date;
  @DeletedAt({ name: 'gone' }) deletedAt?: Date | null;
}

@Variant('card')
class Card extends Payment {
  @Field(String) last4 = '0000';
}

@Variant('gift')
class Gift extends Card {}

@Variant('cash')
class Cash extends Payment {}

@Entity('notes')
class Note extends Model {
  @Field(String) text = '';
  @DeletedAt() deletedAt: Date | null = null;
}

const db = useDatabase({ models: [Payment, Note] });
const past = new Date('2020-01-01');
const labels = (rows: any[]) => rows.flatMap((row) => row?.label ?? []).sort();
const all = async (items: AsyncIterable<unknown>) => {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
};
let seeded: Payment[];

beforeEach(async () => {
  const inputs = [
    { label: 'plain' },
    { label: 'cash', __t: 'cash' },
    { label: 'void', __t: 'card', deletedAt: past },
    { label: 'card', __t: 'card' },
    { label: 'gift', __t: 'gift' },
  ];
  seeded = await Payment.insertMany(inputs.map((input) => ({ ...input, updatedAt: past })));
});

type Use = (repository: Repository<Payment>, options: { withDeleted: boolean }) => Promise<any>;
const query = (repository: Repository<Payment>, { withDeleted }: { withDeleted: boolean }) =>
  withDeleted ? repository.query().withDeleted() : repository.query();
/** Calls `use` for each document, and gives those for which it gave something. */
const each = async (use: (filter: { _id: Payment['_id'] }, payment: Payment) => Promise<unknown>) => {
  const results = await Promise.all(seeded.map((payment) => use({ _id: payment._id }, payment)));
  return seeded.filter((_, index) => results[index]);
};

describe.each([
  [Payment, false, ['card', 'cash', 'gift', 'plain']],
  [Card, false, ['card', 'gift']],
  [Card, true, ['card', 'gift', 'void']],
])('%o with withDeleted: %s', (model, withDeleted, expected) => {
  const repository = DB.repository<Payment>(model);
  const text = { $match: { $text: { $search: 'plain cash void card gift' } } };

  it('sees only its own documents on every read path', async () => {
    const reads: Record<string, Use> = {
      find: (it, options) => it.find({}, options),
      findOne: (it, options) => each((filter) => it.findOne(filter, options)),
      findById: (it, options) => each(({ _id }) => (withDeleted ? it.findById(_id, options) : it.findById(_id))),
      count: (it, options) => each((filter) => it.count(filter, options)),
      exists: (it, options) => each((filter) => it.exists(filter, options)),
      distinct: async (it, options) => (await it.distinct('label', {}, options)).map((label) => ({ label })),
      aggregate: (it, options) => it.aggregate([{ $project: { label: 1 } }], options),
      'an empty pipeline': (it, options) => it.aggregate([], options),
      'a text search': (it, options) => it.aggregate([text], options),
      aggregateStream: (it, options) => all(it.aggregateStream([], options)),
      orWhere: (it, options) => query(it, options).where('amount', 7).orWhere('amount', 1).all(),
      select: (it, options) => query(it, options).select('label').all(),
      stream: (it, options) => all(query(it, options).stream()),
      page: async (it, options) => (await query(it, options).page({ size: 9 })).items,
    };
    for (const [name, read] of Object.entries(reads)) {
      expect(labels(await read(repository, { withDeleted })), name).toEqual(expected);
    }
  });

  const update = { amount: 2 };
  it.each(
    Object.entries<Use>({
      updateOne: (it, options) => each((filter) => it.updateOne(filter, update, options)),
      updateMany: (it, options) => it.updateMany({}, update, options),
      update: (it, options) => query(it, options).update(update),
      findOneAndUpdate: (it, options) => each((filter) => it.findOneAndUpdate(filter, update, options)),
      replaceOne: (it, options) => each((filter, { label }) => it.replaceOne(filter, { label }, options)),
      findOneAndReplace: (it, options) => each((filter, { label }) => it.findOneAndReplace(filter, { label }, options)),
      'a bulk update': (it, options) => it.bulkWrite([{ updateMany: { filter: {}, update, ...options } }]),
      'a bulk replace': (it, options) =>
        it.bulkWrite(
          seeded.map(({ label }) => ({ replaceOne: { filter: { label }, replacement: { label }, ...options } })),
        ),
    }),
  )('changes only its own documents with %s, and restores none', async (_, write) => {
    await write(repository, { withDeleted });
    expect(labels(await db.stored('payments', { version: 2 }))).toEqual(expected);
    expect(labels(await db.stored('payments', { gone: past }))).toEqual(['void']);
  });

  it.each(
    Object.entries<(options: object) => Promise<unknown>>({
      deleteOne: (options) => each((filter) => repository.deleteOne(filter, options)),
      deleteMany: (options) => repository.deleteMany({}, options),
      findOneAndDelete: (options) => each((filter) => repository.findOneAndDelete(filter, options)),
      'a bulk delete': (options) => repository.bulkWrite([{ deleteMany: { filter: {}, ...options } }]),
    }),
  )('marks its own live documents with %s, and removes them with force', async (_, remove) => {
    await remove({ withDeleted });
    const marked = await db.stored('payments', { gone: { $gt: past }, updatedAt: { $gt: past }, version: 2 });
    expect(labels(marked)).toEqual(expected.filter((label) => label !== 'void'));
    await db.raw.collection('payments').updateMany({ version: 2 }, { $unset: { gone: 1 } });
    await remove({ withDeleted, force: true });
    expect(labels(await db.stored('payments'))).toEqual(labels(seeded).filter((label) => !expected.includes(label)));
  });
});

describe('variants', () => {
  it('load as their own classes, and an unknown one as the parent, which keeps its type key', async () => {
    await db.raw.collection('payments').insertOne({ label: 'coin', __t: 'crypto' });
    const payments = await Payment.query().select('amount').all();
    expect(payments.map((payment) => payment.constructor)).toEqual([Payment, Cash, Card, Gift, Payment]);
    await Object.assign(await Payment.where('label', 'coin').firstOrFail(), { amount: 2 }).save();
    expect(await db.stored('payments', { label: 'coin' })).toMatchObject([{ __t: 'crypto', amount: 2 }]);
  });

  it('get their type key from every kind of insert', async () => {
    const label = 'new';
    await Payment.create(Object.assign(new Card(), { label }));
    await DB.repository(Payment).save(Object.assign(new Card(), { label }));
    await Card.bulkWrite([{ insertOne: { document: { label } } }]);
    await Card.updateOne({ label: 'cash' }, { label }, { upsert: true });
    await Card.findOneAndUpdate({ label: 'void' }, { label }, { upsert: true });
    await Card.replaceOne({ label: 'plain' }, { label }, { upsert: true });
    expect(await db.stored('payments', { label })).toMatchObject(Array(6).fill({ __t: 'card', last4: '0000' }));
  });

  it('cannot be written through a sibling, or changed by an update', async () => {
    expect((await failure(DB.repository<Payment>(Cash).save(new Card()))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(Cash.create({ label: 'x', __t: 'card' } as any))).code).toBe('VALIDATION_FAILED');
    expect((await failure(Payment.updateMany({}, { __t: 'card' } as any))).code).toBe('INVALID_UPDATE');
  });

  it("take the replacement's class in a replace, which leaves older instances stale", async () => {
    const card = seeded[3]!;
    await Payment.replaceOne({ _id: card._id }, Object.assign(new Cash(), { label: 'now' }));
    expect(await Payment.findById(card._id)).toBeInstanceOf(Cash);
    expect((await failure(card.reload())).code).toBe('STALE_DOCUMENT');
  });
});

describe('soft delete', () => {
  it('marks an instance once, and restore takes the mark off', async () => {
    const payment = seeded[0]!;
    await payment.delete();
    expect(payment).toMatchObject({ deletedAt: expect.any(Date), version: 2 });
    expect(await Payment.findById(payment._id)).toBeNull();
    expect((await failure(payment.delete())).code).toBe('NOT_FOUND');
    await (await payment.restore()).restore();
    expect(await Payment.findById(payment._id)).toEqual(payment);
    expect(payment).toMatchObject({ deletedAt: null, version: 3 });
    await payment.delete({ force: true });
    expect(await db.stored('payments', { _id: payment._id })).toEqual([]);
  });

  it('fails the save of an instance that another write has deleted, until it is restored', async () => {
    const note = await Note.create({});
    expect(await Note.query().delete()).toMatchObject({ deletedCount: 1 });
    note.text = 'edited';
    expect((await failure(note.save())).code).toBe('NOT_FOUND');
    expect((await failure(note.reload())).code).toBe('NOT_FOUND');
    await (await note.restore()).save();
    expect(await Note.find()).toMatchObject([{ text: 'edited', deletedAt: null }]);
  });

  it('restores by query, and an instance that was loaded with a projection', async () => {
    await Payment.deleteMany({});
    expect(await Cash.query().restore()).toMatchObject({ modifiedCount: 1 });
    await (await Payment.where('label', 'void').withDeleted().select('label').firstOrFail()).restore();
    expect(labels(await Payment.find())).toEqual(['cash', 'void']);
  });

  it('saves a deleted instance that was loaded with a projection', async () => {
    const payment = await Payment.where('label', 'void').withDeleted().select('amount').firstOrFail();
    await Object.assign(payment, { amount: 2 }).save();
    expect(await db.stored('payments', { label: 'void' })).toMatchObject([{ amount: 2, gone: past }]);
  });

  it("keeps the mark through a replacement, over the field's initialiser, unless that gives one", async () => {
    await Note.create({ deletedAt: past });
    await Note.replaceOne({}, { text: 'a' }, { withDeleted: true });
    expect(await db.stored('notes')).toMatchObject([{ text: 'a', deletedAt: past }]);
    await Note.replaceOne({}, { deletedAt: null }, { withDeleted: true });
    expect(await Note.count()).toBe(1);
  });
});
