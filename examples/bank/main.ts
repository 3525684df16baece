import { DB } from 'tacit-odm';
import { exampleServer } from '../support/server.js';
import { Account } from './account.js';
import { BankService, Overdrawn } from './bank-service.js';

const [ALICE, BOB, CAROL] = [223344, 776655, 990011];
const bank = new BankService();

async function printBalances(label: string): Promise<void> {
  const accounts = await Account.query().orderBy('number').all();
  const total = accounts.reduce((sum, { balance }) => sum + balance, 0);
  const columns = accounts.map(({ number, balance }) => `${number}: ${String(balance).padStart(5)}`);
  console.log(`    ${label.padEnd(7)} ${columns.join('   ')}   total: ${total}`);
}

async function step(title: string, work: () => Promise<string>): Promise<void> {
  console.log(`\n${title}`);
  await printBalances('before');
  console.log(`    ${await work()}`);
  await printBalances('after');
}

async function run(): Promise<void> {
  await Account.insertMany([
    { number: ALICE, balance: 450 },
    { number: BOB, balance: 1000 },
    { number: CAROL, balance: 550 },
  ]);

  await step(`(a) Transfer 200 from ${ALICE} to ${BOB}, in a callback with retries: 5`, async () => {
    await bank.transfer(ALICE, BOB, 200, { retries: 5 });
    return 'committed';
  });

  await step(`(b) A service begins, and pays 100 to ${BOB} and 200 to ${CAROL} from ${ALICE}`, async () => {
    try {
      await bank.payAll(ALICE, [
        { to: BOB, amount: 100 },
        { to: CAROL, amount: 200 },
      ]);
      return 'committed';
    } catch (error) {
      if (!(error instanceof Overdrawn)) throw error;
      return `overdrawn (${error.message}), so rolled back`;
    }
  });

  await step('(c) 200 concurrent transfers among the three', async () => {
    const routes = [
      [BOB, ALICE],
      [BOB, CAROL],
      [CAROL, ALICE],
      [ALICE, BOB],
    ] as const;
    let retries = 0;
    const transfers = Array.from({ length: 50 }).flatMap(() =>
      routes.map(([from, to]) => bank.transfer(from, to, 2, { onRetry: () => retries++ })),
    );
    await Promise.all(transfers);
    return `${transfers.length} committed, each exactly once, after ${retries} retries`;
  });

  await step(`(d) A service begins, merges ${CAROL} into ${ALICE}, deletes it and commits`, async () => {
    await bank.merge(CAROL, ALICE);
    return 'committed';
  });
}

const server = await exampleServer();
try {
  await DB.connect(server.uri, { database: 'tacit_example_bank', models: [Account], strictUpdates: true });
  await Account.deleteMany({});
  await run();
} finally {
  await DB.close();
  await server.stop();
}
