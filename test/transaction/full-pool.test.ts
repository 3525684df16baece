import { Database } from 'tacit-odm';
import { expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { startRelay } from '../support/relay.js';

const bank = useBank();

it('frees the locks of a transaction whose bulk write and abort both found no connection', async () => {
  await Account.create({ number: 1 });
  const [isFull, mayEmpty] = [signal(), signal()];
  using relay = await startRelay(async (command, forward) => {
    if (command.comment !== 'hog') return forward();
    isFull.fire();
    return mayEmpty.fired.then(forward);
  });
  const connect = () => Database.connect(relay.uri, { database: bank.name, maxPoolSize: 1, waitQueueTimeoutMS: 300 });
  // On a busy machine, the wait can run out before the first connection is made.
  const db = await connect().catch(connect).catch(connect);
  const accounts = db.collection('accounts');
  const work = db.transaction(async () => {
    await accounts.updateOne({ number: 1 }, { $inc: { balance: -10 } });
    void db.client.db('admin').command({ ping: 1, comment: 'hog' });
    await isFull.fired;
    await accounts.insertMany([{ number: 2 }, { number: 3 }]);
  });
  expect((await failure(work)).message).toMatch(/checking out a connection/);
  mayEmpty.fire();
  await bank.raw.collection('accounts').updateOne({ number: 1 }, { $inc: { balance: 1 } }, { maxTimeMS: 8_000 });
  await db.close();
  expect(await bank.balances()).toEqual([101]);
});
