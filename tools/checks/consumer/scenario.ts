// A user's program. The checks copy this folder out of the checkout, and build it against the installed package.
import assert from 'node:assert/strict';
import { DB, Entity, Field, Model, TacitError, Transactional } from 'tacit-odm';
import { startServer } from 'tacit-odm/testing';
import { Account } from './account.js';
import { Customer } from './customer.js';
import { Order } from './order.js';

async function move(amount: number): Promise<void> {
  const sender = await Account.where('number', 223344).firstOrFail();
  const receiver = await Account.where('number', 776655).firstOrFail();
  sender.balance -= amount;
  receiver.balance += amount;
  await Promise.all([sender.save(), receiver.save()]);
}

class Bank {
  @Transactional()
  async transfer(amount: number, refusal?: Error): Promise<void> {
    await move(amount);
    if (refusal) throw refusal;
  }
}

async function balances(): Promise<string> {
  const accounts = await Account.query().orderBy('number', 'asc').all();
  return accounts.map((account) => account.balance).join(' ');
}

async function transferAndRollBack(): Promise<void> {
  await Account.create({ number: 223344, balance: 1000, tags: ['savings'] });
  await Account.create({ number: 776655 });

  await DB.transaction(() => move(200), { retries: 5 });
  assert.equal(await balances(), '800 200');

  await DB.beginTransaction();
  await move(300);
  assert.equal(await balances(), '500 500');
  await DB.rollback();
  assert.equal(await balances(), '800 200');

  const refusal = new Error('Refused');
  await assert.rejects(new Bank().transfer(50, refusal), (error) => error === refusal);
  await new Bank().transfer(100);
  assert.equal(await balances(), '700 300');
}

async function followCircularRelations(): Promise<void> {
  const { _id } = await Customer.create({ name: 'Ada' });
  await Order.create({ customerId: _id });
  const order = await Order.query().include('customer').firstOrFail();
  assert.equal(order.customer?.name, 'Ada');
  const customer = await Customer.query().include('orders').firstOrFail();
  assert.ok(customer.orders[0] instanceof Order);
}

async function saveBareField(): Promise<unknown> {
  @Entity('products')
  class Product extends Model {
    @Field() price!: number;
  }
  // Only a field that is known to be a number casts this string.
  return (await Product.create({ price: '42' as unknown as number })).price;
}

async function inferOrExplainBareField(): Promise<void> {
  if (process.env.EMITS_METADATA) return assert.equal(await saveBareField(), 42);
  await assert.rejects(saveBareField(), (error) => {
    assert.ok(error instanceof TacitError, String(error));
    assert.equal(error.code, 'INVALID_MODEL');
    assert.match(error.message, /price/);
    assert.match(error.message, /@Field\(\w+\)/);
    return true;
  });
}

export async function runScenario(): Promise<void> {
  const server = await startServer();
  try {
    await DB.connect(server.uri, { models: [Account, Customer, Order] });
    await transferAndRollBack();
    await followCircularRelations();
    await inferOrExplainBareField();
    await DB.close();
  } finally {
    await server.stop();
  }
  process.stdout.write('The consumer program passed.\n');
}
