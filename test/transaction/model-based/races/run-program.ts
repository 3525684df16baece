import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ClientSession, type Db, MongoClient, type MongoClientOptions, Timestamp } from 'mongodb';
import { Database } from 'tacit-odm';
import { startRelay } from '../../../support/relay.js';
import { interceptorFor } from './faults.js';
import { PATIENCE_MS, type Report, runJob } from './jobs.js';
import { Draft, models } from './models.js';
import { ACCOUNTS, isFailingScope, jobsOf, type Program, stepsOf } from './program.js';
import { load, type Stage } from './steps.js';

const CLIENTS: Record<Program['client'], MongoClientOptions> = {
  plain: {},
  strictApi: { serverApi: { version: '1', strict: true } },
  loadBalanced: {},
  // The oldest supported drivers do not have the option.
  noAdaptiveRetries:
    'maxAdaptiveRetries' in new MongoClient('mongodb://127.0.0.1').options ? { maxAdaptiveRetries: 0 } : {},
  smallPool: { maxPoolSize: 1, waitQueueTimeoutMS: 60 },
};
/** How long Tacit may take to free what an ended transaction held. The server alone would take a minute. */
const CLEAN_UP_MS = 8_000;

export interface Run {
  reports: Report[];
  /** The number of each step that is stored, as often as it is stored. */
  stored: number[];
  drafts: number;
  accounts: { steps: number[]; total: number }[];
  positions: number[];
  /** The rivals' writes that were acknowledged. */
  rivalSteps: number[];
  committedScopes: number[];
  /** The steps that a change stream has shown, if a scope of the program fails. */
  streamed: number[];
  /** What was still open or under way when all should have ended. */
  leftovers: string[];
}

async function reset(witness: Db, program: Program) {
  const flags = jobsOf(program)
    .flatMap(stepsOf)
    .filter((step) => step.do === 'setOnce');
  const contents = {
    accounts: ACCOUNTS.map((_id) => ({ _id, steps: [], total: 0 })),
    flags: flags.map(({ id }) => ({ _id: id, isSet: false })),
    rows: [],
    drafts: [],
    hooked: [],
    tacit_idempotency_keys: [],
  };
  const fill = ([name, documents]: [string, object[]]) =>
    witness
      .collection(name)
      .bulkWrite([{ deleteMany: { filter: {} } }, ...documents.map((document) => ({ insertOne: { document } }))]);
  await Promise.all(Object.entries(contents).map(fill));
}

async function readBack(witness: Db) {
  const all = (name: string) => witness.collection<any>(name).find().toArray();
  const [rows, accounts, flags, hooked, drafts] = await Promise.all(
    ['rows', 'accounts', 'flags', 'hooked', 'drafts'].map(all),
  );
  const stored = [
    ...rows!.map(({ step }) => step),
    ...accounts!.flatMap(({ steps }) => steps),
    ...[...flags!.filter(({ isSet }) => isSet), ...hooked!].map(({ _id }) => _id),
  ];
  return {
    stored,
    drafts: drafts!.length,
    accounts: accounts!,
    positions: rows!.flatMap(({ position }) => position ?? []),
  };
}

/** The steps in all the changes since `start`, up to a marker that this writes. */
async function readChanges(witness: Db, start: Timestamp) {
  await witness.collection('rows').insertOne({ step: 0 });
  const changes = witness.watch([], { startAtOperationTime: new Timestamp({ t: start.t, i: start.i + 1 }) });
  const steps: unknown[] = [];
  for await (const { ns, fullDocument, updateDescription } of changes as AsyncIterable<any>) {
    if (fullDocument?.step === 0) break;
    const changed = Object.entries(updateDescription?.updatedFields ?? {});
    steps.push(ns.coll === 'hooked' ? fullDocument?._id : fullDocument?.step);
    steps.push(...changed.flatMap(([path, value]) => (path.startsWith('steps') ? value : [])));
  }
  return steps.filter((step) => typeof step === 'number');
}

/** On a busy machine, the small pool's wait can run out before its first connection is made. */
function patiently<T>(work: () => Promise<T>): Promise<T> {
  return work().catch((error) =>
    (error.cause ?? error).name === 'MongoWaitQueueTimeoutError' ? patiently(work) : Promise.reject(error),
  );
}

/** Loads the instances that exist before the transactions. An account in `using` is one instance for all of them. */
async function prepare(db: Database, program: Program) {
  const kept: Stage['kept'] = new Map();
  const shared: Stage['kept'] = new Map();
  for (const step of jobsOf(program).flatMap(stepsOf)) {
    if (!('source' in step) || (step.source !== 'outside' && step.source !== 'using')) continue;
    const instance = await patiently(() => load(db, step));
    const isShared = step.do === 'save' && step.source === 'using';
    if (isShared && !shared.has(step.account)) shared.set(step.account, instance);
    kept.set(step.id, isShared ? shared.get(step.account)! : instance);
  }
  return { db, kept, draft: new Draft(), background: [] as Promise<unknown>[] };
}

async function act(db: Database, program: Program, reports: Report[], committedScopes: number[]) {
  const common = { ...(await prepare(db, program)), committedScopes };
  const shared = db.startSession();
  await Promise.all(
    program.actors.map(async ({ session, jobs }) => {
      const work = async () => {
        for (const job of jobs) reports.push(await runJob({ ...common, controller: new AbortController() }, job));
      };
      if (session === 'none') return work();
      return session === 'own' ? db.withSession(work) : shared.run(work);
    }),
  );
  await Promise.all(common.background);
  await shared.end();
}

/** The driver's sessions and connections that a client has handed out, seen through its public interface. */
function watch(client: MongoClient) {
  const sessions: ClientSession[] = [];
  let connections = 0;
  const startSession = client.startSession.bind(client);
  client.startSession = (options) => sessions[sessions.push(startSession(options)) - 1]!;
  client.on('connectionCheckedOut', () => connections++).on('connectionCheckedIn', () => connections--);
  return { sessions: () => sessions.filter(({ hasEnded }) => !hasEnded).length, connections: () => connections };
}

async function comesToZero(count: () => number | Promise<number>) {
  for (const deadline = performance.now() + CLEAN_UP_MS; (await count()) > 0; await sleep(25)) {
    if (performance.now() > deadline) return false;
  }
  return true;
}

async function endsWithin(ms: number, work: Promise<unknown>) {
  const timer = new AbortController();
  const late = sleep(ms, false, { signal: timer.signal });
  return Promise.race([work.then(() => true), late]).finally(() => timer.abort());
}

/** Runs a program on a client of its own, in the database of `witness`, which no other program may use meanwhile. */
export async function runProgram(program: Program, witness: Db): Promise<Run> {
  await reset(witness, program);
  const { operationTime: start } = await witness.command({ ping: 1 });
  const [rivalSteps, committedScopes]: [number[], number[]] = [[], []];
  const appName = randomUUID();
  const loadBalanced = program.client === 'loadBalanced';
  using relay = await startRelay(interceptorFor(program.faults, witness, rivalSteps), { loadBalanced });
  const options = { appName, w: 1, minHeartbeatFrequencyMS: 5, serverMonitoringMode: 'poll' } as const;
  const client = new MongoClient(relay.uri, { ...options, ...CLIENTS[program.client] });
  const open = watch(client);
  const openTransactions = () =>
    witness.client
      .db('admin')
      .aggregate([{ $currentOp: { idleSessions: true } }, { $match: { appName, transaction: { $exists: true } } }])
      .toArray();

  const db = await patiently(() => Database.connect(client, { database: witness.databaseName, models, sync: false }));
  const reports: Report[] = [];
  const leftovers: string[] = [];
  const acting = db.within({ connection: db }, () => act(db, program, reports, committedScopes));
  if (!(await endsWithin(4 * PATIENCE_MS, acting))) leftovers.push('a call');
  await relay.drained();
  if (!(await comesToZero(async () => (await openTransactions()).length))) {
    leftovers.push('a transaction on the server');
    await witness.admin().command({ killSessions: (await openTransactions()).map(({ lsid }) => ({ id: lsid.id })) });
  }
  if (!(await comesToZero(open.connections))) leftovers.push('a connection');
  await db.close();
  if (!(await comesToZero(open.sessions))) leftovers.push('a session');
  await client.close();
  await relay.drained();
  const data = await readBack(witness);
  const streamed = jobsOf(program).flatMap(stepsOf).some(isFailingScope) ? await readChanges(witness, start) : [];
  return { reports, leftovers, rivalSteps, committedScopes, streamed, ...data };
}
