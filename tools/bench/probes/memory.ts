import assert from 'node:assert/strict';
import type { Db } from 'mongodb';
import { models } from '../libraries/tacit-models.js';
import { fill } from '../plain-tasks.js';
import { SAMPLES, sized } from '../scale.js';
import { atMost, type Finding, liveHeap, medians, megabytes } from './probe.js';

const SMALLEST_BYTES = 100;

/** With the Buffers, which are outside the heap. */
const liveMemory = (): number => liveHeap() + process.memoryUsage().arrayBuffers;

async function bytesEach(live: () => number, load: () => Promise<unknown[]>): Promise<number> {
  // The last sample's documents are held until the next turn of the event loop.
  await new Promise(setImmediate);
  const before = live();
  const held = await load();
  const added = live() - before;
  assert.ok(added > held.length * SMALLEST_BYTES, 'The documents were not held.');
  return added / held.length;
}

const STREAMED = sized(1_000_000, 10_000);
const FLAT_BYTES = 5e6;

export async function memory(db: Db): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const [kind, count] of [
    ['small', 10_000],
    ['nested', 500],
  ] as const) {
    await fill(db, kind, count);
    const [plain = NaN, tracked = NaN, whole = NaN] = await medians(SAMPLES, [
      () => bytesEach(liveHeap, () => db.collection(kind).find().toArray()),
      () => bytesEach(liveHeap, () => models[kind].find()),
      () => bytesEach(liveMemory, () => models[kind].find()),
    ]);
    findings.push(
      atMost(
        `Heap of a tracked ${kind} instance, to the plain object`,
        tracked / plain,
        2,
        `${tracked.toFixed(0)} B to ${plain.toFixed(0)} B`,
      ),
      { name: '…with its bytes outside the heap', measured: `${(whole / plain).toFixed(2)}× (${whole.toFixed(0)} B)` },
    );
  }

  await fill(db, 'small', 1_000);
  const multiply = [
    { $set: { copy: { $range: [0, STREAMED / 1_000] } } },
    { $unwind: '$copy' },
    { $unset: ['_id', 'copy'] },
  ];
  await db
    .collection('small')
    .aggregate([...multiply, { $out: 'small' }])
    .toArray();
  const samples: number[] = [];
  let seen = 0;
  for await (const _ of models.small.query().stream()) if (++seen % (STREAMED / 10) === 500) samples.push(liveHeap());
  assert.equal(seen, STREAMED);
  await fill(db, 'small', 0);
  const [first = NaN, ...later] = samples.slice(1);
  const most = Math.max(...later);
  const measured = `${megabytes(first)} after 100,000, at most ${megabytes(most)} later`;
  return [
    ...findings,
    { name: 'Heap while streaming a million documents', measured, target: 'flat', isMet: most - first < FLAT_BYTES },
  ];
}
