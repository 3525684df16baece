import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import { range } from '../documents.js';
import { TRANSACTION_OPTIONS } from '../libraries/library.js';
import { tacit } from '../libraries/tacit-models.js';
import { median } from '../statistics.js';
import { atMost, type Finding, milliseconds, time } from './probe.js';

const { DB } = tacit;
const IDLE_MS = 20;
const CONCURRENCY = 64;

async function latency(db: Db): Promise<Finding[]> {
  let onMessage = (_at: number): void => {};
  await using _worker = await DB.outbox.consume('latency', () => onMessage(performance.now()));
  const [delays, durable, plain]: [number[], number[], number[]] = [[], [], []];
  for (let round = 0; round < 100; round++) {
    await sleep(IDLE_MS);
    durable.push(await time(() => db.collection('owner').insertOne({}, TRANSACTION_OPTIONS)));
    await sleep(IDLE_MS);
    plain.push(await time(() => db.collection('owner').insertOne({})));
    await sleep(IDLE_MS);
    const handled = new Promise<number>((resolve) => (onMessage = resolve));
    let sent = NaN;
    // From the moment the commit is sent, since the handler may start before its reply is back.
    await DB.transaction(
      () => DB.outbox.publish('latency', round).then(() => (sent = performance.now())),
      TRANSACTION_OPTIONS,
    );
    delays.push((await handled) - sent);
  }
  const delay = median(delays);
  const against = (name: string, times: number[]): Finding =>
    atMost(
      `Outbox, commit to handler, to a bare insert at ${name}`,
      delay / median(times),
      10,
      `${milliseconds(delay)} to ${milliseconds(median(times))}`,
    );
  return [against('w: majority', durable), against('w: 1', plain)];
}

async function drain(topic: string, count: number): Promise<number> {
  for (let start = 0; start < count; start += 5_000) {
    await DB.transaction(
      () => Promise.all(range(5_000).map((n) => DB.outbox.publish(topic, start + n))),
      TRANSACTION_OPTIONS,
    );
  }
  const seen = new Set<unknown>();
  const taken = await time(async () => {
    let onDrained = (): void => {};
    const drained = new Promise<void>((resolve) => (onDrained = resolve));
    const handler = ({ payload }: { payload: unknown }): unknown => seen.add(payload).size === count && onDrained();
    await using _worker = await DB.outbox.consume(topic, handler, { concurrency: CONCURRENCY });
    await drained;
  });
  assert.equal(seen.size, count);
  return taken / count;
}

export async function outbox(db: Db): Promise<Finding[]> {
  const findings = await latency(db);
  await drain('warm-up', 10_000);
  const few = await drain('few', 10_000);
  const many = await drain('many', 100_000);
  const detail = `${(many * 1000).toFixed(0)} µs to ${(few * 1000).toFixed(0)} µs`;
  return [...findings, atMost('Outbox, cost of a message in draining 100,000, to 10,000', many / few, 1.2, detail)];
}
