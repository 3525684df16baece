// One process of a shop, which is bundled for each of the two releases. The new version of the shop adds two
// migrations, a unique index and delayed messages. It prints the reference of each order that it has been told is stored.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Database, DB, Entity, Field, type Migration, Model } from 'tacit-odm';

const [version = '', name = '', role] = process.argv.slice(2);
const isNew = version === 'new';
const WORKER = { transactional: true, concurrency: 4, leaseMS: 2_000, pollIntervalMS: 200, backoffMS: () => 50 };

@Entity('orders')
class Order extends Model {
  @Field(String, { unique: isNew }) reference!: string;
  @Field(String) status = 'placed';
}

interface Placed {
  readonly reference: string;
  readonly publisher: string;
}

const countRun = (db: Database, migration: string): Promise<unknown> => db.collection('runs').insertOne({ migration });

const FIRST: Migration<Database> = { name: '1-begin', up: (db) => countRun(db, 'begin') };
const LATER: Migration<Database>[] = [
  {
    name: '2-add-currency',
    async up(db) {
      await db.collection('prices').updateMany({}, { $mul: { amount: 100 } });
      await countRun(db, 'add-currency');
    },
  },
  {
    name: '3-index-statuses',
    transaction: false,
    async up(db) {
      await db.collection('orders').createIndex({ status: 1 });
      await countRun(db, 'index-statuses');
    },
  },
];

async function placeOrders(signal: AbortSignal): Promise<void> {
  for (let count = 0; !signal.aborted; count++) {
    const placed: Placed = { reference: `${name}-${count}`, publisher: version };
    await DB.transaction(async () => {
      await Order.create({ reference: placed.reference });
      await DB.outbox.publish('ship', placed);
      if (isNew)
        await DB.outbox.publish('remind', placed, count % 2 ? { delayMS: 700 } : { at: new Date(Date.now() + 700) });
    });
    console.log(`stored ${placed.reference}`);
    await sleep(25);
  }
}

async function consume(topic: string): Promise<void> {
  await DB.outbox.consume<Placed>(
    topic,
    async ({ payload, attempt }) => {
      await DB.collection('effects').insertOne({ topic, ...payload, consumer: version });
      await Order.updateOne({ reference: payload.reference }, { $set: { status: topic } });
      if (attempt === 1 && payload.reference.endsWith('7')) throw new RangeError('A first attempt fails.');
    },
    WORKER,
  );
}

/** Records each new order with the stream's position, and goes on from where the last auditor was killed. */
async function audit(): Promise<void> {
  const positions = DB.collection<{ _id: string; token: string }>('positions');
  const resumeAfter = (await positions.findOne({ _id: 'audit' }))?.token;
  for await (const event of Order.watch({ resumeAfter })) {
    await DB.transaction(async () => {
      if (event.operationType === 'insert')
        await DB.collection('audit').insertOne({ reference: event.fullDocument.reference });
      await positions.updateOne({ _id: 'audit' }, { $set: { token: event.resumeToken } }, { upsert: true });
    });
  }
}

async function main(): Promise<void> {
  const stopping = new AbortController();
  const onError = (error: unknown): unknown => error instanceof RangeError || console.error(name, error);
  await DB.connect({ models: [Order], onError });
  if (isNew) {
    // Uniqueness holds from the moment that `connect` resolves, whichever process built the index.
    const refusal = await Order.create({ reference: 'first-0' }).catch((error: { code?: string }) => error.code);
    if (refusal !== 'DUPLICATE_KEY') throw new Error('A second order with one reference was stored.');
  }
  await DB.migrations({ from: isNew ? [FIRST, ...LATER] : [FIRST] }).up();
  await consume('ship');
  // Only the old version reminds, so that it is the one that could deliver early.
  if (!isNew) await consume('remind');
  const auditing = role === 'auditor' ? audit().catch(onError) : undefined;
  process.on('SIGUSR2', () => stopping.abort());
  process.on('SIGTERM', () => void DB.close({ timeoutMS: 20_000 }).then(() => auditing));
  if (role !== 'auditor') await placeOrders(stopping.signal);
  console.log('idle');
}

main().catch((error: unknown) => {
  console.error(name, error);
  process.exit(1);
});
