import assert from 'node:assert/strict';
import type { ObjectId } from 'mongodb';
import { makeDocument, randomFrom, range } from './documents.js';
import type { Library, Transfer } from './libraries/library.js';
import { fill, idsOf } from './plain-tasks.js';
import { sized } from './scale.js';
import type { Task } from './task.js';

const OPENING_BALANCE = 1_000;

interface Load extends Pick<
  Task,
  'name' | 'count' | 'seconds' | 'isContended' | 'target' | 'processes' | 'without' | 'variants' | 'warmUp'
> {
  readonly form: keyof Library['transfers'];
  readonly accounts: number;
  readonly callers: number;
  /** Whether every transfer goes to the first account. */
  readonly isHot?: boolean;
  /** Whether each transfer has two accounts to itself. */
  readonly isApart?: boolean;
}

/** The same transfers for every library, as pairs of positions. */
function routesOf({ accounts, count, isHot, isApart, processes = 1 }: Load, share: number): [number, number][] {
  const random = randomFrom(share + 7);
  return range(count / processes).map((index) => {
    if (isApart) return [(index * processes + share) * 2, (index * processes + share) * 2 + 1];
    const from = 1 + random(accounts - 1);
    const to = isHot ? 0 : random(accounts);
    return [from, to === from ? 0 : to];
  });
}

function transferring(load: Load): Task {
  const { form, accounts, callers, processes = 1 } = load;
  return {
    ...load,
    seed: (db) => fill(db, 'account', accounts),
    async prepare({ library, db, share, variant }) {
      await db
        .collection('account')
        .updateMany({}, { $set: { balance: OPENING_BALANCE } }, { writeConcern: { w: 'majority' } });
      const ids = await idsOf(db, 'account');
      const routes = routesOf(load, share).values();
      const transfer = library.transfers[(variant ?? form) as Load['form']] as Transfer;
      return async () => {
        const latencies: number[] = [];
        let attempts = 0;
        const caller = async (): Promise<void> => {
          for (const [from, to] of routes) {
            const start = performance.now();
            await transfer(ids[from] as ObjectId, ids[to] as ObjectId, () => attempts++);
            latencies.push(performance.now() - start);
          }
        };
        await Promise.all(range(callers / processes).map(caller));
        return callers > 1 ? { latencies, attempts } : {};
      };
    },
    async check({ db }) {
      const expected = range(accounts).map(() => OPENING_BALANCE);
      for (const [from, to] of range(processes).flatMap((share) => routesOf(load, share))) {
        expected[from] = (expected[from] as number) - 1;
        expected[to] = (expected[to] as number) + 1;
      }
      const rows = await db.collection('account').find().toArray();
      assert.deepEqual(
        rows.map(({ balance }) => balance as number),
        expected,
      );
    },
  };
}

const BATCH = 100;
const BATCHES = sized(2, 1);

const batch: Task = {
  name: 'Transaction of 100 creates',
  count: BATCHES,
  seconds: 4,
  target: 0.15,
  without: ['driver-als'],
  variants: [
    { name: 'saveAll', library: 'tacit', label: 'with saveAll', target: 0.15 },
    { name: 'insertMany', library: 'driver', label: "with the driver's insertMany" },
  ],
  seed: (db) => fill(db, 'small', 0),
  async prepare({ library, db, variant = 'usual' }) {
    await db.collection('small').deleteMany({}, { writeConcern: { w: 'majority' } });
    const data = range(BATCH).map(() => makeDocument('small'));
    return async () => {
      for (let done = 0; done < BATCHES; done++) await library.batches[variant as 'usual'](data);
    };
  },
  check: async ({ db }) => assert.equal(await db.collection('small').countDocuments(), BATCH * BATCHES),
};

/** Code that runs once for each transaction is optimized only after some thousands, which many callers get through sooner. */
function warmingUp(form: Load['form'], ms: number, processes = 1): NonNullable<Task['warmUp']>[number] {
  const load = { form, processes, accounts: 400, count: 200, callers: 8, isApart: true };
  return { task: transferring({ name: `Warm-up: ${form} in ${processes}`, ...load }), ms };
}

const callbacks = warmingUp('callback', 10_000);
const TOGETHER = { name: 'together', library: 'tacit', label: 'with Promise.all' } as const;
const alone = { accounts: 100, callers: 1, count: sized(10, 2), seconds: 12, target: 1.05 };
// MikroORM does not retry, so it cannot finish these. Papr has no transactions but the driver's.
const crowd = {
  isContended: true,
  form: 'callback',
  callers: 32,
  count: sized(128, 8),
  without: ['driver-als', 'mikro-orm', 'papr'],
} as const;
const inOne = {
  ...crowd,
  target: 0.4,
  warmUp: [callbacks],
  variants: [
    { ...TOGETHER, target: 0.4 },
    { name: 'using', library: 'tacit', label: 'with using', target: 0.4 },
  ],
} as const;
const inTwo = {
  ...crowd,
  target: 1,
  processes: 2,
  warmUp: [warmingUp('callback', 1_500, 2)],
  without: [...crowd.without, 'mongoose'],
} as const;

export const TRANSACTION_TASKS: readonly Task[] = [
  transferring({
    name: 'Transfer, callback',
    form: 'callback',
    ...alone,
    warmUp: [callbacks],
    variants: [{ ...TOGETHER, target: 1.05 }],
  }),
  transferring({
    name: 'Transfer, manual',
    form: 'manual',
    ...alone,
    target: 1.1,
    warmUp: [callbacks, warmingUp('manual', 4_000)],
  }),
  batch,
  transferring({ name: '32 callers, 10 accounts', accounts: 10, ...inOne }),
  transferring({ name: '32 callers, one hot account', accounts: 1_000, isHot: true, ...inOne }),
  transferring({ name: '2 processes, 10 accounts', accounts: 10, ...inTwo }),
  transferring({ name: '2 processes, one hot account', accounts: 1_000, isHot: true, ...inTwo }),
];
