import type { Db } from 'mongodb';
import type { Workspace } from '../../src/testing/server/workspace.js';
import { type Books, type Check, checkKeyedTransfers, checkOutbox, checkTransfers, type History } from './checks.js';
import type { Cluster } from './cluster.js';
import { Crew } from './crew.js';
import { ACCOUNTS, COUNTERS, OPENING_BALANCE, type Orders, type Role } from './orders.js';
import { weather } from './storm.js';
import { waitFor } from './wait.js';

export interface Stage {
  readonly workspace: Workspace;
  readonly cluster: Cluster;
  /** Through the bare driver, at majority, so that what is checked does not depend on Tacit. */
  readonly db: Db;
  readonly jobs: number;
  readonly failovers: number;
  readonly clients: number;
  readonly seed: number;
  readonly w: Orders['w'];
}

export interface Result {
  readonly history: History;
  readonly checks: readonly Check[];
  readonly figures: Record<string, number>;
}

function hire({ workspace, cluster, db, seed, w }: Stage, role: Role, size: number, hasKeys = false): Crew {
  return new Crew(workspace, size, { role, uri: cluster.uri, database: db.databaseName, seed, w, hasKeys });
}

/** A majority read can lag behind what a new primary holds, until one of its own writes has reached a majority. */
async function settle(db: Db): Promise<void> {
  await db.collection('barriers').insertOne({});
}

export async function transfers(stage: Stage, hasKeys = false): Promise<Result> {
  const { db, jobs } = stage;
  const accounts = db.collection<Books['accounts'][number]>('accounts');
  await accounts.insertMany(Array.from({ length: ACCOUNTS }, (_, _id) => ({ number: _id, balance: OPENING_BALANCE })));
  const tellers = hire(stage, 'teller', stage.clients, hasKeys);
  const seen = await weather({ ...stage, crews: [tellers] });
  const history = { entries: await tellers.dismiss(), jobs, failovers: { asked: stage.failovers, seen } };

  await settle(db);
  const ledger = await db.collection<Books['ledger'][number]>('ledger').find().toArray();
  const books = { accounts: await accounts.find().toArray(), ledger, opened: ACCOUNTS };
  const checks = (hasKeys ? checkKeyedTransfers : checkTransfers)(history, books);
  return { history, checks, figures: { 'ledger rows': ledger.length } };
}

export function keyedTransfers(stage: Stage): Promise<Result> {
  return transfers(stage, true);
}

export async function outbox(stage: Stage): Promise<Result> {
  const { db, jobs } = stage;
  const counters = db.collection<{ number: number; count: number }>('counters');
  await counters.insertMany(Array.from({ length: COUNTERS }, (_, number) => ({ number, count: 0 })));
  const size = Math.ceil(stage.clients / 2);
  const [publishers, workers] = [hire(stage, 'publisher', size), hire(stage, 'worker', size)];
  const seen = await weather({ ...stage, crews: [publishers, workers] });
  const entries = await publishers.dismiss();

  await settle(db);
  const messages = db.collection('tacit_outbox');
  const waiting = (): Promise<number> => messages.countDocuments({ state: { $in: ['ready', 'leased', 'delayed'] } });
  for (let left = await waiting(); left > 0;) {
    const before = left;
    const hasShrunk = async (): Promise<boolean> => workers.progress().isReady && (left = await waiting()) < before;
    await waitFor(`the workers to deliver any of ${left} messages`, hasShrunk, 250);
  }
  entries.push(...(await workers.dismiss()));
  const history = { entries, jobs, failovers: { asked: stage.failovers, seen } };

  const jobsIn = async (name: string): Promise<number[]> =>
    (await db.collection<{ job: number }>(name).find().toArray()).map(({ job }) => job);
  const counter = (await counters.find().toArray()).reduce((total, { count }) => total + count, 0);
  const mail = { orders: await jobsIn('orders'), effects: await jobsIn('effects'), counter };
  const figures = {
    'messages stored': await messages.countDocuments({ payload: { $exists: true } }),
    'orders stored': mail.orders.length,
    counter,
  };
  return { history, checks: checkOutbox(history, mail), figures };
}
