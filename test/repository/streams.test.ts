import { Readable } from 'node:stream';
import { Entity, Field, Model } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('readings')
class Reading extends Model {
  @Field(Number) n!: number;
}

const db = useDatabase({ models: [Reading] });
const readings = (length: number) => Array.from({ length }, (_, n) => ({ n }));

beforeEach(() => db.raw.collection('readings').insertMany(readings(7)));

describe.each([
  ['find', () => Reading.query().options({ batchSize: 2 }).stream()],
  ['aggregate', () => Reading.aggregateStream<{ n: number }>([], { batchSize: 2 })],
])('a stream of %s', (command, open: () => AsyncIterableIterator<{ n: number }>) => {
  it('fetches a batch only when the loop needs it', async () => {
    const stream = open();
    await Reading.count();
    expect(db.sent()).toHaveLength(1);
    const steps = [];
    for await (const { n } of stream) steps.push([n, ...db.sent()].join(' '));
    expect(steps).toEqual([`0 ${command}`, '1', '2 getMore', '3', '4 getMore', '5', '6 getMore']);
  });

  it('closes its cursor when the loop ends early', async () => {
    const stream = open();
    for await (const { n } of stream) if (n === 0) break;
    expect(db.sent()).toEqual([command, 'killCursors']);
    expect(await stream.next()).toEqual({ done: true, value: undefined });
  });

  it('gives each item once to parallel reads, and feeds a Node stream', async () => {
    const stream = open();
    const results = await Promise.all(Array.from({ length: 8 }, () => stream.next()));
    expect(results.map(({ value }) => value?.n)).toEqual([0, 1, 2, 3, 4, 5, 6, undefined]);
    expect(await Readable.from(open()).toArray()).toMatchObject(readings(7));
  });

  it("passes a fetch's failure on", async () => {
    await db.fail('getMore', 8);
    expect((await failure(Readable.from(open()).toArray())).code).toBe(8);
  });
});

it('a stream holds at most 1,000 instances by default', async () => {
  await db.raw.collection('readings').insertMany(readings(1_500));
  let count = 0;
  for await (const reading of Reading.query().stream()) if (reading instanceof Reading) count++;
  expect(count).toBe(1_507);
  expect(db.commands.map(({ command }) => command.batchSize)).toEqual([1_000, 1_000]);
});

it('a stream closes its cursor when a document cannot be loaded', async () => {
  await db.raw.collection('readings').updateOne({ n: 1 }, { $set: { n: 'one' } });
  const stream = Reading.query().options({ batchSize: 2 }).stream();
  expect((await stream.next()).value.n).toBe(0);
  expect((await failure(stream.next())).code).toBe('INVALID_STORED_VALUE');
  expect((await stream.next()).done).toBe(true);
  expect(db.sent()).toEqual(['find', 'killCursors']);
});
