import assert from 'node:assert/strict';
import { EventEmitter, once } from 'node:events';
import { DB } from 'tacit-odm';
import { Order, Product, Stock, Wallet } from './models.js';
import { type Receipt, Refusal, Shop } from './services.js';
import { onTheWire } from './wire.js';

type Print = (line: string) => void;

const [ADA, BOB, CY] = ['ada@example.com', 'bob@example.com', 'cy@example.com'];
const TENANTS = [
  { name: 'north', prices: { kettle: 39.9, mug: 8.5 }, cents: { kettle: 3990, mug: 850 } },
  { name: 'south', prices: { kettle: 44, mug: 9.95 }, cents: { kettle: 4400, mug: 995 } },
];
type Tenant = (typeof TENANTS)[number];

/** Products are stored as an earlier release left them, with prices as fractions. */
async function seed({ prices }: Tenant): Promise<void> {
  await DB.collection('products').insertMany(Object.entries(prices).map(([sku, price]) => ({ sku, price })));
  await Stock.insertMany([
    { sku: 'kettle', count: 2 },
    { sku: 'mug', count: 10 },
  ]);
  await Wallet.insertMany([ADA, BOB, CY].map((email) => ({ email, cents: email === BOB ? 500 : 20_000 })));
}

async function migrate(print: Print): Promise<void> {
  const migrator = DB.migrations({ from: new URL('migrations', import.meta.url) });
  const applied = await migrator.up();
  assert.deepEqual(applied, ['001-prices-in-cents']);
  assert.deepEqual(await migrator.up(), []);
  print(`migration  applied ${applied.join()}; a second run found nothing to do`);
}

async function browse(shop: Shop, tenant: Tenant, print: Print): Promise<void> {
  const products = await onTheWire(() => shop.catalogue.list());
  const prices = Object.fromEntries(products.result.map(({ sku, cents }) => [sku, cents]));
  assert.deepEqual([prices, products.levels], [tenant.cents, ['local']]);
  print(`catalogue  ${JSON.stringify(prices)}, read at ${products.levels.join()}`);

  const stock = await onTheWire(() => shop.inventory.counts());
  assert.deepEqual([stock.result, stock.levels], [{ kettle: 2, mug: 10 }, ['majority']]);
  print(`stock      ${JSON.stringify(stock.result)}, read at ${stock.levels.join()}`);
}

async function failToBuy(shop: Shop, print: Print): Promise<void> {
  const { result, written } = await onTheWire(() =>
    shop.checkout(BOB, [{ sku: 'kettle', quantity: 1 }]).catch((error: unknown) => error),
  );
  assert.ok(result instanceof Refusal, result as Error);
  assert.deepEqual(written, ['stock', 'orders', 'tacit_outbox']);
  assert.deepEqual(await shop.inventory.counts(), { kettle: 2, mug: 10 });
  assert.deepEqual([await Order.count(), await DB.collection('tacit_outbox').countDocuments()], [0, 0]);
  assert.equal(shop.orders.placed.get(DB.name), undefined);
  print(`checkout   refused (${result.message}); its writes to ${written.join(', ')} were rolled back`);
}

async function buy(shop: Shop, { cents }: Tenant, print: Print): Promise<void> {
  const lines = [
    { sku: 'kettle', quantity: 1 },
    { sku: 'mug', quantity: 2 },
  ];
  const { result: order, transactions, levels, written } = await onTheWire(() => shop.checkout(ADA, lines));
  assert.deepEqual([transactions, levels], [1, ['snapshot']]);
  assert.deepEqual(written, ['stock', 'orders', 'tacit_outbox', 'wallets']);
  assert.equal(order.cents, cents.kettle + 2 * cents.mug);
  assert.equal((await Wallet.where('email', ADA).firstOrFail()).cents, 20_000 - order.cents);
  print(`checkout   ${ADA} paid ${order.cents} cents; one ${levels.join()} transaction wrote ${written.join(', ')}`);
}

async function raceForLastKettle(shop: Shop, print: Print): Promise<void> {
  const results = await Promise.allSettled(
    [ADA, CY].map((who) => shop.checkout(who, [{ sku: 'kettle', quantity: 1 }])),
  );
  const refusals = results.flatMap((result) => (result.status === 'rejected' ? String(result.reason) : []));
  assert.deepEqual(refusals, ['Error: kettle is sold out']);
  assert.deepEqual(await shop.inventory.counts(), { kettle: 0, mug: 8 });
  print('checkout   two customers raced for the last kettle, and one got it');
}

async function sendReceipts(shop: Shop, print: Print): Promise<void> {
  const orders = await Order.query().orderBy('cents').all();
  assert.deepEqual([orders.length, shop.orders.placed.get(DB.name)], [2, 2]);
  print(`statistic  afterCommit counted ${orders.length} orders`);

  const mailer = new EventEmitter();
  const sent: Receipt[] = [];
  const allSent = once(mailer, 'done', { signal: AbortSignal.timeout(30_000) });
  // The worker starts only now, as after a crash: the receipts have waited in the outbox.
  const worker = await DB.outbox.consume<Receipt>('receipt', ({ payload }) => {
    print(`receipt    ${payload.cents} cents, sent to ${payload.email}`);
    if (sent.push(payload) === orders.length) mailer.emit('done');
  });
  await allSent.finally(() => worker.stop());
  assert.deepEqual(
    sent.toSorted((a, b) => a.cents - b.cents),
    orders.map(({ email, cents }) => ({ email, cents })),
  );
}

/** Takes two tenants through a day's trade, in databases whose names start with `prefix` and which it first drops. */
export async function tour(uri: string, prefix: string, print: Print): Promise<void> {
  await DB.connect(uri, {
    database: prefix,
    models: [Product, Stock, Wallet, Order],
    strictUpdates: true,
    monitorCommands: true,
  });
  try {
    const shop = new Shop();
    for (const tenant of TENANTS) {
      const database = `${prefix}_${tenant.name}`;
      const say: Print = (line) => print(`  ${line}`);
      print(`Tenant ${tenant.name}`);
      await DB.client.db(database).dropDatabase();
      await DB.within({ database }, async () => {
        await seed(tenant);
        await migrate(say);
        await browse(shop, tenant, say);
        await failToBuy(shop, say);
        await buy(shop, tenant, say);
        await raceForLastKettle(shop, say);
        await sendReceipts(shop, say);
      });
    }
    assert.equal(await Order.count(), 0, 'no order reached the default database');
  } finally {
    await DB.close();
  }
}
