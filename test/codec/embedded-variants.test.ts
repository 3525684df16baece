import mongoose from 'mongoose';
import { DB, Embedded, Entity, Field, fill, mapOf, Model, Variant } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Embedded({ typeKey: 'kind' })
class Event {
  @Field(String, { optional: true }) kind?: string;
  @Field(String) note = '';
}

@Variant('click')
class Click extends Event {
  @Field(String, { name: 'u', index: true }) url!: string;
  @Field(String, { hidden: true }) address = '::1';
}

@Variant('buy')
class Buy extends Event {
  @Field(Number, { min: 1 }) amount!: number;
  @Field([String]) codes: string[] = [];
}

@Embedded()
class Shape {}

@Variant('circle')
class Circle extends Shape {
  @Field(Number) size = 1;
}

@Variant('label')
class Label extends Shape {
  @Field(String) size = 'small';
  @Field(() => Shape, { optional: true }) around?: Shape;
}

@Entity('visits')
class Visit extends Model {
  @Field([() => Event]) events: (Event | Click | Buy)[] = [];
  @Field(() => Shape, { optional: true }) shape?: Shape | Circle | Label;
  @Field(mapOf(() => Shape)) named = new Map<string, Shape>();
}

const db = useDatabase({ models: [Visit] });
const first = () => Visit.query().firstOrFail();
const classes = (values: unknown[]) => values.map((value) => value?.constructor);
const events = [{ kind: 'click', url: '/' }, { kind: 'buy', amount: 2 }, { note: 'plain' }];

it('each value is built, stored and loaded as its own class', async () => {
  const shape = Object.assign(new Label(), { around: new Circle() });
  await Visit.create({ events, shape, named: { a: { __t: 'circle', size: '3' } } });
  expect(await db.stored('visits')).toMatchObject([
    {
      events: [{ kind: 'click', u: '/' }, { kind: 'buy', amount: 2 }, { note: 'plain' }],
      shape: { __t: 'label', size: 'small', around: { __t: 'circle', size: 1 } },
      named: { a: { __t: 'circle', size: 3 } },
    },
  ]);
  for (const visit of [await first(), ...(await Visit.find())]) {
    const values = [...visit.events, visit.shape, (visit.shape as Label).around, visit.named.get('a')];
    expect(classes(values)).toEqual([Click, Buy, Event, Label, Circle, Circle]);
  }
});

it("edits are saved, under the rules of the value's class, and a value may change its class", async () => {
  await Visit.create({ events, shape: new Label() });
  const visit = await first();
  (visit.events[1] as Buy).amount = 0;
  visit.events.push(new Click());
  expect((await failure(visit.save())).issues.map(({ path }: any) => path)).toEqual([
    'events.1.amount',
    'events.3.url',
  ]);
  visit.events.pop();
  (visit.events[1] as Buy).amount = 5;
  visit.events.reverse();
  visit.shape = new Circle();
  await visit.save();
  expect(await first()).toStrictEqual(visit);
  expect((await db.stored('visits'))[0]!.shape).toEqual({ __t: 'circle', size: 1 });
  visit.events[2]!.kind = 'buy';
  expect((await failure(visit.save())).message).toContain('cannot turn a Click');
  expect((await failure(Visit.create({ shape: { __t: 'square' } }))).message).toContain('shape.__t: must be one of');
});

it('filters, updates and projections reach the fields of variants', async () => {
  await Visit.create({ events });
  await Visit.updateOne({ 'events.url': '/' }, { $push: { events: { kind: 'buy', amount: 7 } } });
  await Visit.updateOne({ 'events.amount': 2 }, { 'events.$.amount': 3 });
  await Visit.updateOne({}, { $pull: { events: { kind: 'click' } } });
  const visit = await Visit.query().select('events.amount').firstOrFail();
  expect(visit.events).toMatchObject([{ amount: 3 }, {}, { amount: 7 }]);
  expect(classes(visit.events)).toEqual([Buy, Event, Buy]);
});

it('JSON names the class both ways, and keeps to its hidden fields', () => {
  const visit = Visit.fromJSON({ events: [{ kind: 'click', url: '/', address: 'forged' }], shape: { __t: 'circle' } });
  expect(visit.events).toMatchObject([{ address: '::1' }]);
  expect(visit.toJSON()).toEqual({
    events: [{ kind: 'click', note: '', url: '/' }],
    shape: { __t: 'circle', size: 1 },
    named: {},
  });
  expect(fill(visit, { shape: { size: '4' } }).shape).toStrictEqual(Object.assign(new Circle(), { size: 4 }));
  expect(fill(visit, { shape: { __t: 'label' } }).shape).toStrictEqual(new Label());
});

it('a change event hides a value whose hidden field lies in a property that variants declare differently', async () => {
  @Embedded()
  class Card {
    @Field(String, { hidden: true }) pin = '1234';
  }
  @Embedded()
  class Payment {}
  @Variant('cash')
  class Cash extends Payment {
    @Field(String) detail = 'notes';
  }
  @Variant('card')
  class ByCard extends Payment {
    @Field(() => Card) detail = new Card();
  }
  @Entity('sales')
  class Sale extends Model {
    @Field(() => Payment, { optional: true }) payment?: Payment | Cash | ByCard;
  }

  const sale = await Sale.create({ payment: new Cash() });
  await using stream = Sale.watch();
  await stream.ready;
  await Sale.updateOne({ _id: sale._id }, { payment: new ByCard() });
  const { updatedFields } = (await stream.next()).value.updateDescription;
  expect(updatedFields.payment).toStrictEqual(new ByCard());
  expect(Object.keys(updatedFields)).toEqual([]);
});

it("a save merges with another writer's, also where that one has changed a class", async () => {
  const mine = await Visit.create({ events, shape: new Circle(), named: { a: new Circle(), b: new Circle() } });
  const theirs = await first();
  theirs.events.push(Object.assign(new Buy(), { amount: 8 }));
  theirs.named.set('b', new Label());
  await theirs.save();
  mine.events.push(Object.assign(new Click(), { url: '/mine' }));
  (mine.named.get('a') as Circle).size = 2;
  await mine.save();
  expect(classes(mine.events)).toEqual([Click, Buy, Event, Buy, Click]);
  (mine.named.get('a') as Circle).size = 3;
  await mine.save();
  expect((await db.stored('visits'))[0]!.named).toEqual({
    a: { __t: 'circle', size: 3 },
    b: { __t: 'label', size: 'small' },
  });
});

it("an update cannot change a value's class by its type key alone", async () => {
  await Visit.create({ events });
  for (const update of [{ 'events.0.kind': 'buy' }, { $unset: { 'events.$[].kind': true } }])
    expect((await failure(Visit.updateOne({}, update as never))).code).toBe('INVALID_UPDATE');
  expect(classes((await first()).events)).toEqual([Click, Buy, Event]);
});

it('an edit of a value whose class another writer has changed is refused', async () => {
  const mine = await Visit.create({ shape: new Circle() });
  await Visit.updateOne({}, { shape: new Label() });
  (mine.shape as Circle).size = 2;
  expect((await failure(mine.save())).code).toBe('STALE_DOCUMENT');
});

it('the indexes of variants are created', async () => {
  expect((await db.raw.collection('visits').indexes()).map(({ key }) => key)).toContainEqual({ 'events.u': 1 });
});

it('a retry resets the fields of variants', async () => {
  const visit = await Visit.create({ events });
  (visit.events[1] as Buy).codes.push('before');
  await db.fail('commitTransaction', 251);
  const edit = () => ((visit.events[1] as Buy).codes.push('inside'), visit.save());
  await DB.transaction(edit, { using: [visit] });
  expect((await first()).events[1]).toMatchObject({ codes: ['before', 'inside'] });
});

it("reads and keeps Mongoose's embedded discriminators, known or not", async () => {
  const connection = await mongoose.createConnection(serverUri(), { dbName: db.name }).asPromise();
  try {
    const schema = new mongoose.Schema({
      events: [new mongoose.Schema({ note: String }, { discriminatorKey: 'kind' })],
    });
    const path: any = schema.path('events');
    path.discriminator('buy', new mongoose.Schema({ amount: Number }));
    path.discriminator('scroll', new mongoose.Schema({ depth: Number }));
    const Theirs = connection.model('Visit', schema);
    await Theirs.create({
      events: [
        { kind: 'buy', amount: 2 },
        { kind: 'scroll', depth: 9 },
      ] as never,
    });
    const visit = await first();
    expect(classes(visit.events)).toEqual([Buy, Event]);
    visit.events.reverse().push(Object.assign(new Buy(), { amount: 4 }));
    await visit.save();
    expect((await Theirs.findOne().orFail()).toObject().events).toMatchObject([
      { depth: 9 },
      { amount: 2 },
      { amount: 4 },
    ]);
  } finally {
    await connection.close();
  }
});

it('a variant that comes after the first use of its class is refused', () => {
  expect(() => Variant('late')(class Late extends Shape {})).toThrow('is declared after Shape was first used');
});
