import assert from 'node:assert/strict';
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { type Db, type Document, MongoClient } from 'mongodb';
import { hasExited, type Workspace } from '../../../src/testing/server/workspace.js';
import { waitFor } from '../../chaos/wait.js';
import { buildCheckout, buildLastRelease, linkPackage } from '../support/release.js';
import { bin, ROOT, run } from '../support/run.js';

type Version = 'old' | 'new';

/** The shop's processes, and what they have said. */
class Fleet {
  /** The orders whose transactions were reported as committed. */
  readonly stored: string[] = [];
  readonly #workspace: Workspace;
  readonly #uri: string;
  readonly #running = new Map<string, ChildProcess>();
  readonly #idle = new Set<string>();

  constructor(workspace: Workspace, uri: string) {
    this.#workspace = workspace;
    this.#uri = uri;
  }

  start(version: Version, name: string, role = 'shop'): void {
    const args = [join(this.#workspace.folder, version, 'shop.cjs'), version, name, role];
    const env = { ...process.env, MONGODB_URI: this.#uri };
    const child = this.#workspace.spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'inherit'] });
    this.#running.set(name, child);
    createInterface(child.stdout as Readable).on('line', (line) => {
      if (line === 'idle') this.#idle.add(name);
      else this.stored.push(line.replace('stored ', ''));
    });
  }

  /** Waits for `probe`, and fails at once if a process ends by itself. */
  async until(what: string, probe: () => unknown): Promise<void> {
    await waitFor(what, () => {
      for (const [name, child] of this.#running) assert(!hasExited(child), `${name} ended while waiting for ${what}.`);
      return probe();
    });
  }

  /** Waits until the process has placed some more orders. */
  progress(name: string): Promise<void> {
    const count = (): number => this.stored.filter((reference) => reference.startsWith(`${name}-`)).length;
    const goal = count() + 20;
    return this.until(`orders of ${name}`, () => count() >= goal);
  }

  started(name: string): Promise<void> {
    return this.until(`${name} to be idle`, () => this.#idle.has(name));
  }

  stopOrders(name: string): Promise<void> {
    this.#running.get(name)?.kill('SIGUSR2');
    return this.started(name);
  }

  async end(name: string, signal: 'SIGTERM' | 'SIGKILL'): Promise<void> {
    const child = this.#running.get(name) as ChildProcess;
    this.#running.delete(name);
    child.kill(signal);
    await once(child, 'close');
    if (signal === 'SIGTERM') assert.equal(child.exitCode, 0, `${name} did not end cleanly.`);
  }
}

async function build({ folder }: Workspace): Promise<void> {
  await buildLastRelease(join(folder, 'old-package'));
  await buildCheckout(join(folder, 'new-package'));
  for (const version of ['old', 'new']) {
    await linkPackage(join(folder, version), join(folder, `${version}-package`));
    const flags = ['--bundle', '--platform=node', '--external:tacit-odm', '--log-level=warning'];
    await run(ROOT, [
      bin('esbuild'),
      'tools/checks/deploy/shop.ts',
      ...flags,
      `--outfile=${join(folder, version, 'shop.cjs')}`,
    ]);
  }
}

/** Two new processes start at once beside two old ones, one of which crashes. Then the deploy is rolled back. */
async function deploy(fleet: Fleet, db: Db): Promise<void> {
  const count = (collection: string, filter: Document = {}): Promise<number> =>
    db.collection(collection).countDocuments(filter);
  await db.collection('prices').insertOne({ amount: 1 });
  fleet.start('old', 'old-auditor', 'auditor');
  await fleet.started('old-auditor');
  await fleet.until('the stream', () =>
    db
      .admin()
      .command({ currentOp: 1, ns: `${db.databaseName}.orders`, op: 'getmore' })
      .then(({ inprog }) => (inprog as unknown[]).length > 0),
  );
  for (const name of ['first', 'second']) fleet.start('old', name);
  await Promise.all(['first', 'second'].map((name) => fleet.progress(name)));

  for (const name of ['third', 'fourth']) fleet.start('new', name);
  await Promise.all(['first', 'second', 'third', 'fourth'].map((name) => fleet.progress(name)));
  for (const [publisher, consumer] of [
    ['old', 'new'],
    ['new', 'old'],
  ]) {
    await fleet.until(`${publisher} messages at ${consumer} workers`, () =>
      count('effects', { topic: 'ship', publisher, consumer }),
    );
  }
  await Promise.all(['first', 'old-auditor'].map((name) => fleet.end(name, 'SIGKILL')));
  fleet.start('new', 'new-auditor', 'auditor');
  await fleet.stopOrders('second');
  await fleet.end('second', 'SIGTERM');
  await fleet.progress('third');

  fleet.start('old', 'fifth');
  await fleet.progress('fifth');
  await fleet.end('third', 'SIGKILL');
  await Promise.all(['fourth', 'fifth'].map((name) => fleet.stopOrders(name)));
  const undelivered = { state: { $nin: ['delivered', 'renewal'] } };
  await fleet.until('the outbox to drain', async () => (await count('tacit_outbox', undelivered)) === 0);
  await fleet.until('the audit', async () => (await count('audit')) >= (await count('orders')));
  await Promise.all(['fourth', 'fifth', 'new-auditor'].map((name) => fleet.end(name, 'SIGTERM')));
}

async function verify(db: Db, stored: readonly string[]): Promise<void> {
  const all = async (collection: string, field: string, filter: Document = {}): Promise<unknown[]> =>
    (await db.collection(collection).find(filter).toArray()).map((document) => document[field] as unknown).sort();
  const orders = await all('orders', 'reference');
  assert.deepEqual(
    stored.filter((reference) => !orders.includes(reference)),
    [],
    'Orders are lost.',
  );
  assert.equal(new Set(orders).size, orders.length, 'Orders are doubled.');
  assert.deepEqual(await all('effects', 'reference', { topic: 'ship' }), orders, 'Not every order is shipped once.');
  const ofNew = await all('orders', 'reference', { reference: /^(third|fourth)-/ });
  assert.deepEqual(await all('effects', 'reference', { topic: 'remind' }), ofNew, 'Not every reminder is sent once.');
  // A worker's record of its renewed leases has the topic too, and is no message.
  const early = {
    topic: 'remind',
    state: { $ne: 'renewal' },
    $expr: { $lt: ['$deliveredAt', { $ifNull: ['$notBefore', '$expiresAt'] }] },
  };
  assert.deepEqual(await all('tacit_outbox', '_id', early), [], 'Reminders came early.');
  assert.deepEqual(await all('audit', 'reference'), orders, 'The stream lost or repeated orders.');
  assert.deepEqual(await all('runs', 'migration'), ['add-currency', 'begin', 'index-statuses']);
  assert.deepEqual(await all('prices', 'amount'), [100]);
  assert(await db.collection('orders').indexExists(['reference_1', 'status_1']));
  console.log(`      ${orders.length} orders, ${ofNew.length} of them by the new release`);
}

export async function checkRollingDeploy(workspace: Workspace, serverUri: string): Promise<void> {
  await build(workspace);
  const uri = serverUri.replace('/?', '/shop?');
  const client = await MongoClient.connect(uri);
  try {
    // A killed process's transaction would otherwise keep its locks for a minute.
    await client.db('admin').command({ setParameter: 1, transactionLifetimeLimitSeconds: 5 });
    const fleet = new Fleet(workspace, uri);
    await deploy(fleet, client.db());
    await verify(client.db(), fleet.stored);
  } finally {
    await client.db('admin').command({ setParameter: 1, transactionLifetimeLimitSeconds: 60 });
    await client.close();
  }
}
