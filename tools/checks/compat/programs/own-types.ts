// An application's tables over Tacit's unions, and its test doubles. This file is only compiled.
import { ObjectId } from 'mongodb';
import type * as tacit from 'tacit-odm';
import type { TacitModuleAsyncOptions, TacitModuleOptions } from 'tacit-odm/nestjs';
import type { TestDatabaseOptions } from 'tacit-odm/testing';

/** Compiles only while `Union` has exactly the members listed, as a `switch` that ends in `never` does. */
const exactly = <Union extends string>(cases: Record<Union, 0>): object => cases;

exactly<tacit.Transaction['state']>({ starting: 0, in_progress: 0, committed: 0, aborted: 0 });
exactly<tacit.TransactionEvent['form']>({ callback: 0, manual: 0 });
exactly<NonNullable<tacit.TransactionEvent['outcome']>>({ committed: 0, aborted: 0, unknown: 0 });
exactly<NonNullable<tacit.AttemptEvent['outcome']>>({ committed: 0, aborted: 0, unknown: 0 });
exactly<tacit.RetryEvent['reason']>({ transient: 0, turn: 0, check: 0, sync: 0 });
exactly<tacit.WaitEvent['reason']>({ backoff: 0, turn: 0 });
exactly<tacit.IndexDifference['kind']>({ missing: 0, changed: 0, extra: 0 });
exactly<tacit.MigrationStatus['state']>({ applied: 0, pending: 0, running: 0, interrupted: 0, missing: 0 });

export function describeChange(change: tacit.ChangeEvent<{ name: string }>): string {
  switch (change.operationType) {
    case 'insert':
    case 'replace':
      return change.fullDocument.name;
    case 'update':
      return change.updateDescription.removedFields.join();
    case 'delete':
    case 'drop':
    case 'rename':
    case 'dropDatabase':
    case 'invalidate':
      return change.resumeToken;
    default:
      return change satisfies never;
  }
}

export const progress: tacit.MigratorOptions<tacit.Database> = {
  onProgress: (event) => console.log(event.type === 'waiting' ? event.holder : event.name),
};

// Features add error codes and propagations, so code that branches on these two needs a default.
export const statuses: Partial<Record<tacit.ErrorCode, number>> = { NOT_FOUND: 404, STALE_DOCUMENT: 409 };
export const joins = (propagation: tacit.Propagation): boolean => propagation === 'required';

const done = (): Promise<void> => Promise.resolve();

export class FakeTransaction implements tacit.Transaction {
  readonly state = 'in_progress';
  readonly attempt = 1;
  commit = done;
  rollback = done;
  [Symbol.asyncDispose] = done;

  async run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    return await fn();
  }
}

export const session: tacit.Session = {
  id: undefined,
  hasEnded: false,
  transaction: new FakeTransaction(),
  clusterTime: undefined,
  operationTime: undefined,
  advanceClusterTime: () => undefined,
  advanceOperationTime: () => undefined,
  token: () => 'token',
  run: async (fn) => await fn(),
  end: done,
  [Symbol.asyncDispose]: done,
};

export const worker: tacit.OutboxWorker = { stop: done, [Symbol.asyncDispose]: done };
export const message: tacit.OutboxMessage<number> = { id: 'id', topic: 'topic', payload: 1, attempt: 1 };
export const parked: tacit.ParkedMessage<number> = { ...message, attempts: 1, error: '', parkedAt: new Date() };
export const page: tacit.Page<number> = { items: [1], next: null };
export const file: tacit.StoredFile = {
  _id: new ObjectId(),
  filename: 'name',
  length: 0,
  chunkSize: 1,
  uploadDate: new Date(),
};

export const outbox: Pick<tacit.Outbox, 'publish' | 'parked' | 'redrive'> = {
  publish: (topic: string, _payload?: unknown) => Promise.resolve(topic),
  parked: () => Promise.resolve([]),
  redrive: () => Promise.resolve(0),
};

export const kit: TestDatabaseOptions = {
  uri: 'mongodb://localhost',
  strict: true,
  global: false,
  migrations: [{ name: 'first', up: (db) => db.collection('notes').insertOne({}) }],
};

/** Options are read as well as written, so a wider type can break a program too. */
export async function closeClients(options: TacitModuleOptions, later: TacitModuleAsyncOptions): Promise<void> {
  await options.client?.close();
  await (await later.useFactory()).client?.close();
}

/** Wrappers that pass on what they are given. */
export class Service {
  constructor(readonly db: tacit.Database) {}

  transact<Result>(fn: () => Promise<Result>, options?: tacit.TransactionOptions): Promise<Result> {
    return this.db.transaction(fn, options);
  }

  listen<Payload>(
    handler: (message: tacit.OutboxMessage<Payload>) => Promise<void>,
    options: tacit.ConsumeOptions,
  ): Promise<tacit.OutboxWorker> {
    return this.db.outbox.consume('topic', handler, options);
  }

  list<T extends object>(model: new () => T, filter: tacit.Filter<T>, sort: tacit.Sort<T>): Promise<tacit.Page<T>> {
    return this.db.repository(model).where(filter).orderBy(sort).page({ size: 10 });
  }

  change<T extends object>(model: new () => T, id: tacit.IdOf<T>, update: tacit.Update<T>): Promise<unknown> {
    const filter = { _id: id } as tacit.Filter<T>;
    return this.db.repository(model).updateOne(filter, update);
  }
}
