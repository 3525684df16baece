import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import { range } from '../documents.js';
import { TRANSACTION_OPTIONS } from '../libraries/library.js';
import { tacit } from '../libraries/tacit-models.js';
import { SAMPLES, sized } from '../scale.js';
import { median } from '../statistics.js';
import { atMost, type Finding, milliseconds, time } from './probe.js';

const { DB } = tacit;
const IDLE_MS = 20;
const CONCURRENCY = 64;

async function latency(db: Db): Promise<Finding[]> {
  let onMessage = (_at: number): void => {};
  await using _worker = await DB.outbox.consume('latency', () => onMessage(performance.now()));
  const [delays, durable, plain]: [number[], number[], number[]] = [[], [], []];
  for (let round = 0; round < sized(40, 2); round++) {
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

const TRANSACTION_SIZE = sized(5_000, 200);
const SAMPLE_SIZE = sized(1_500, 50);

/** The time for one message, as the median over stretches at the start of draining a backlog. */
async function drain(topic: string, backlog: number): Promise<number> {
  for (let start = 0; start < backlog; start += TRANSACTION_SIZE) {
    await DB.transaction(
      () => Promise.all(range(TRANSACTION_SIZE).map((n) => DB.outbox.publish(topic, start + n))),
      TRANSACTION_OPTIONS,
    );
  }
  const seen = new Set<unknown>();
  const marks: number[] = [];
  let onSampled = (): void => {};
  const sampled = new Promise<void>((resolve) => (onSampled = resolve));
  const handler = ({ payload }: { payload: unknown }): void => {
    if (seen.add(payload).size % SAMPLE_SIZE === 0 && marks.push(performance.now()) > SAMPLES) onSampled();
  };
  await using _worker = await DB.outbox.consume(topic, handler, { concurrency: CONCURRENCY });
  await sampled;
  return median(range(SAMPLES).map((n) => ((marks[n + 1] ?? NaN) - (marks[n] ?? NaN)) / SAMPLE_SIZE));
}

export async function outbox(db: Db): Promise<Finding[]> {
  const findings = await latency(db);
  await drain('warm-up', sized(10_000, 200));
  const few = await drain('few', sized(10_000, 200));
  const many = await drain('many', sized(100_000, 200));
  const detail = `${(many * 1000).toFixed(0)} µs to ${(few * 1000).toFixed(0)} µs`;
  return [...findings, atMost('Outbox, cost of a message in a backlog of 100,000, to 10,000', many / few, 1.2, detail)];
}
