import { DB, Entity, Field, Model } from 'tacit-odm';
import type { Note } from '../journal.js';
import { COUNTERS } from '../orders.js';
import { ChangeOfMind, inTransaction, type Job } from './job.js';

@Entity('orders')
class Order extends Model {
  @Field(Number) job!: number;
}

@Entity('effects')
class Effect extends Model {
  @Field(Number) job!: number;
}

@Entity('counters')
class Counter extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) count!: number;
}

export const mailModels = [Order, Effect, Counter];

const WORKER = { concurrency: 4, leaseMS: 2_000, pollIntervalMS: 250, backoffMS: () => 50, maxAttempts: 100 };

/** The order tells the checks whether the transaction committed, also where its caller never learnt it. */
export function publish(context: Job): Promise<string | undefined> {
  const { job } = context;
  return inTransaction(context, async () => {
    const [order] = await Promise.all([
      Order.create({ job }),
      DB.outbox.publish('plain', job),
      DB.outbox.publish('counted', job),
    ]);
    return String(order._id);
  });
}

export async function consume(note: Note): Promise<void> {
  await DB.outbox.consume<number>(
    'plain',
    ({ id, payload: job, attempt }) => {
      if (attempt === 1 && job % 50 === 0) throw new ChangeOfMind();
      note({ event: 'delivered', job, detail: id });
    },
    WORKER,
  );
  await DB.outbox.consume<number>(
    'counted',
    async ({ id, payload: job, attempt }) => {
      note({ event: 'handled', job, detail: id });
      const counter = await Counter.where('number', job % COUNTERS).firstOrFail();
      counter.count++;
      await Promise.all([counter.save(), Effect.create({ job })]);
      if (attempt === 1 && job % 50 === 1) throw new ChangeOfMind();
    },
    { ...WORKER, transactional: true },
  );
}
