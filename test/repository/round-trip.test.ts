import fc from 'fast-check';
import { Long } from 'mongodb';
import { DB, Entity, Version } from 'tacit-odm';
import { expect, it } from 'vitest';
import { edit, expectSame, Thing, thing } from '../codec/things.js';
import { useDatabase } from '../support/harness.js';

@Entity('things')
class VersionedThing extends Thing {
  @Version() version!: number;
}

const db = useDatabase({ models: [Thing], writeConcern: { w: 1 } });
const things = DB.repository(Thing);

it('any value of any field type is found as it was created', async () => {
  const property = fc.asyncProperty(thing, async (input) => {
    const created: any = await things.create(input);
    const [loaded] = await things.find({ _id: created._id, text: input.text, big: input.big, uuid: input.uuid });
    const { free, main: _main, parts: _parts, named: _named, ...scalars } = input;
    expect(fc.stringify(loaded!.free)).toBe(fc.stringify(free));
    expect(loaded).toMatchObject(scalars);
    expect({ ...loaded, free: null }).toEqual({ ...created, free: null });
    db.sent();
    await things.saveAll([created, loaded!]);
    expect(db.sent()).toEqual([]);
  });
  await fc.assert(property, { seed: 11, numRuns: 100 });
});

it('any value of any field type survives a replacement and an update', async () => {
  const versioned = DB.repository(VersionedThing);
  const property = fc.asyncProperty(thing, async (input) => {
    const [expected, replaced, updated]: any[] = await versioned.insertMany([input, {}, {}]);
    await versioned.replaceOne({ _id: replaced._id }, input);
    await versioned.updateOne({ _id: updated._id }, input);
    for (const { _id } of [replaced, updated]) {
      expectSame((await versioned.findById(_id))!, Object.assign(expected, { _id, version: 2 }));
    }
  });
  await fc.assert(property, { seed: 12, numRuns: 50 });
});

it('after any in-place edits, save leaves the document equal to the instance, with undeclared fields intact', async () => {
  const collection = db.raw.collection('things', { writeConcern: { w: 1 } });
  const rounds = fc.array(fc.array(edit, { minLength: 1, maxLength: 6 }), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(thing, rounds, async (input, edits) => {
    const { _id }: any = await things.create(input);
    const marks = input.parts.map((_, index) => [`parts.${index}.foreign`, index]);
    await collection.updateOne({ _id }, { $set: { foreign: 1n, 'main.foreign': 'b', ...Object.fromEntries(marks) } });
    const instance = (await things.findById(_id))!;
    const originals = [...instance.parts];
    for (const round of edits) {
      for (const change of round) change(instance);
      await things.save(instance);
      expectSame((await things.findById(_id))!, instance);
      const stored = (await collection.findOne(
        { _id },
        { projection: { free: 0, words: 0, named: 0 }, promoteLongs: false },
      ))!;
      expect(stored).toMatchObject({ foreign: Long.ONE, main: { foreign: 'b' } });
      instance.parts.forEach((part, index) => {
        if (originals.includes(part)) expect(stored.parts[index].foreign).toBe(originals.indexOf(part));
      });
      db.sent();
      await things.save(instance);
      expect(db.sent()).toEqual([]);
    }
  });
  await fc.assert(property, { seed: 13, numRuns: 100 });
});

it('a map whose keys look like a DBRef stays a map', async () => {
  const words = new Map(Object.entries({ $ref: 'a', $id: 'b' }));
  await things.create({ words });
  const loaded = await things.query().firstOrFail();
  expect(loaded.words).toEqual(words);
  db.sent();
  await things.save(loaded);
  expect(db.sent()).toEqual([]);
});
