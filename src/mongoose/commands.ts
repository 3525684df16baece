import type { ClientSession, Document, MongoClient } from 'mongodb';
import { type Connection, notInTransaction, send } from '../gateway/index.js';
import { type AmbientContext, context, foreignConnection, trackCall } from '../transaction/index.js';
import { wrap } from './methods.js';

interface MongooseConnection {
  getClient(): MongoClient | undefined;
}

interface MongooseCollection {
  readonly conn: MongooseConnection;
}

interface Call {
  readonly operation: string;
  readonly access: 'read' | 'write';
  readonly client: MongoClient | undefined;
  readonly args: unknown[];
  readonly optionsAt: number;
  readonly original: (...args: unknown[]) => unknown;
}

// Every query and save ends in one of these methods of Mongoose's collection. The numbers say where the options are.
const READS = { findOne: 1, find: 1, countDocuments: 1, distinct: 2, aggregate: 1 };
const WRITES = {
  insertOne: 1,
  insertMany: 1,
  updateOne: 2,
  updateMany: 2,
  replaceOne: 2,
  deleteOne: 1,
  deleteMany: 1,
  findOneAndUpdate: 2,
  findOneAndReplace: 2,
  findOneAndDelete: 1,
  bulkWrite: 1,
};
const CURSOR_READS = ['toArray', 'next', 'tryNext', 'hasNext'];

/** Sends Mongoose's commands through the ambient transaction's queue, with its session. */
export function joinCommands(collection: object, connection: object): void {
  for (const [operation, optionsAt] of Object.entries({ ...READS, ...WRITES })) {
    wrap<MongooseCollection>(collection, operation, ({ conn }, args, original) => {
      if (context.current.scope === undefined) return original(...args);
      const access = operation in WRITES || (operation === 'aggregate' && writesOut(args[0])) ? 'write' : 'read';
      return join({ operation, access, client: conn.getClient(), args, optionsAt, original });
    });
  }
  for (const builder of ['initializeOrderedBulkOp', 'initializeUnorderedBulkOp']) {
    wrap(collection, builder, (_, args, original) => {
      const { scope } = context.current;
      const { session } = (args[0] ?? {}) as { session?: ClientSession };
      if (scope === undefined || session === scope.attempt.session) return original(...args);
      throw notInTransaction(
        `The writes of Mongoose's ${builder}() would not be part of Tacit's transaction`,
        'Use bulkWrite(), or step out of the transaction with DB.outside(fn).',
      );
    });
  }
  // From MongoDB 8.0 on, this one goes straight to the client.
  wrap<MongooseConnection>(connection, 'bulkWrite', (self, args, original) =>
    join({ operation: 'bulkWrite', access: 'write', client: self.getClient(), args, optionsAt: 1, original }),
  );
}

function writesOut(pipeline: unknown): boolean {
  const last = (Array.isArray(pipeline) ? pipeline.at(-1) : undefined) as Document | undefined;
  return last?.$out !== undefined || last?.$merge !== undefined;
}

function join(call: Call): unknown {
  const { operation, access, client, args, optionsAt, original } = call;
  const ambient = context.current;
  const { scope } = ambient;
  if (scope === undefined) return original(...args);
  const options = (args[optionsAt] ?? {}) as { session?: ClientSession | null };
  const isSameClient = client === scope.tx.connection.client;
  if (!isSameClient || (options.session != null && options.session !== scope.attempt.session)) {
    if (access === 'read') return original(...args);
    return Promise.reject(isSameClient ? ownSession() : foreignConnection('This Mongoose write goes'));
  }

  const start = (): unknown => {
    const withSession = [...args];
    withSession[optionsAt] = { ...options, session: scope.attempt.session };
    return original(...withSession);
  };
  if (operation !== 'find' && operation !== 'aggregate') return enqueue(ambient, call, start);
  // A cursor sends nothing until it is read. Mongoose gives a promise of one while it waits for its connection.
  const joinReads = (cursor: object): object => {
    for (const name of CURSOR_READS)
      wrap(cursor, name, (_, given, read) => enqueue(ambient, call, () => read(...given)));
    return cursor;
  };
  const cursor = start() as object;
  return 'then' in cursor ? (cursor as Promise<object>).then(joinReads) : joinReads(cursor);
}

function enqueue(ambient: AmbientContext, { operation, access }: Call, work: () => unknown): unknown {
  // The caller has the session already: it is db.native(), or one method of a cursor that calls another.
  if (context.current.native?.raised === true) return work();
  const run = async (): Promise<unknown> => {
    const native = { raised: true };
    try {
      return await context.run({ ...ambient, native }, work);
    } finally {
      native.raised = false;
    }
  };
  if (access === 'write') ambient.scope?.attempt.writeSet.noteRawWrite();
  const { home } = ambient.scope?.tx.connection as Connection;
  // With no namespace, the driver's errors reach Mongoose as they are.
  const target = { databaseRef: home, namespace: undefined, concerns: undefined };
  return context.run(ambient, () => trackCall(() => send({ operation, target, access, run, resend: false })));
}

function ownSession(): Error {
  return notInTransaction(
    "This Mongoose write has a session of its own, so it would not be part of Tacit's transaction",
    'Remove the session, or step out of the transaction with DB.outside(fn).',
  );
}
