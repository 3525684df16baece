import fc from 'fast-check';
import { Long } from 'mongodb';
import { expect, it } from 'vitest';
import { sameStored } from '../../src/codec/index.js';
import { codec, create, load, scratchCollection } from './support.js';
import { edit, expectSame, Thing, thing } from './things.js';

const collection = scratchCollection();

it('any value of any field type comes back from the server as it went in', async () => {
  const property = fc.asyncProperty(thing, async (input) => {
    const { instance, document } = create(Thing, input);
    await collection.insertOne(document);
    const stored = (await collection.findOne({ _id: document._id }))!;
    const loaded = codec(Thing).hydrate(stored) as Thing;
    expect(fc.stringify(loaded.free)).toBe(fc.stringify(input.free));
    expect({ ...loaded, free: null }).toEqual({ ...instance, free: null });
    expect(codec(Thing).changedFields(loaded, stored)).toEqual([]);
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

it('after any in-place edits and saves, the server holds the instance, with undeclared fields intact', async () => {
  const rounds = fc.array(fc.array(edit, { minLength: 1, maxLength: 6 }), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(thing, rounds, async (input, edits) => {
    const { document } = create(Thing, input);
    const marked = { ...document, foreign: 1n, main: { ...document.main, foreign: 2n } };
    // Each foreign mark goes with a label, which the edits leave alone.
    const parts = document.parts.map((stored: object, i: number) =>
      i % 2 ? stored : { ...stored, label: `#${i}#mark`, foreign: `#${i}#mark` },
    );
    await collection.insertOne({ ...marked, parts });
    const filter = { _id: document._id };
    const { instance, save, snapshot } = load(Thing, (await collection.findOne(filter))!);
    for (const round of edits) {
      for (const change of round) change(instance);
      const update = save();
      if (update) await collection.updateOne(filter, update);
      const stored = (await collection.findOne(filter))!;
      expectSame(codec(Thing).hydrate(stored), instance);
      expect(sameStored(stored, snapshot())).toBe(true);
      expect(stored).toMatchObject({ foreign: Long.fromInt(1), main: { foreign: Long.fromInt(2) } });
      for (const { label, foreign } of stored.parts) expect(foreign).toBe(label?.endsWith('#mark') ? label : undefined);
      expect(save()).toBeUndefined();
    }
  });
  await fc.assert(property, { seed: 2, numRuns: 150 });
});

it('a map whose keys look like a DBRef stays a map', async () => {
  const words = new Map([
    ['$ref', 'a'],
    ['$id', 'b'],
  ]);
  const { document } = create(Thing, { words });
  await collection.insertOne(document);
  const { instance, save } = load(Thing, (await collection.findOne({ _id: document._id }))!);
  expect(instance.words).toEqual(words);
  expect(save()).toBeUndefined();
});
