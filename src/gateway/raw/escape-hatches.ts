import { type ClientSession, type Document, MongoServerError, type RunCommandOptions } from 'mongodb';
import { checkFunction, TacitError } from '../../errors/index.js';
import { trackCall, context, startSession } from '../../transaction/index.js';
import { notInTransaction, refuseOwnConcerns } from '../call-options.js';
import type { Target } from '../command.js';
import { noteDropsOf } from '../drops.js';
import { checkPipeline, pipelineAccess } from '../pipeline.js';
import { type ConnectionSource, databaseRefOf } from '../placement.js';
import { scopeFor, send } from '../send.js';

export interface CommandOptions extends Omit<RunCommandOptions, 'session'> {
  /** Another database than the ambient one, such as `admin`. */
  database?: string;
}

/** Any other command is taken to write. */
const READS = new Set(
  'buildInfo count distinct explain find getMore hello killCursors listCollections listDatabases listIndexes ping'.split(
    ' ',
  ),
);

function targetOf(connectionSource: ConnectionSource, database?: string): Target {
  return { databaseRef: databaseRefOf(connectionSource, database), namespace: undefined, concerns: undefined };
}

export function runCommand(
  connectionSource: ConnectionSource,
  document: Document,
  given: CommandOptions = {},
): Promise<Document> {
  return trackCall(() => {
    const { database, ...options } = given;
    const target = targetOf(connectionSource, database);
    const [name] = Object.keys(document ?? {});
    if (name === undefined) throw new TacitError('INVALID_ARGUMENT', 'A command is a document, such as { ping: 1 }.');
    if (scopeFor(target) !== undefined) {
      refuseOwnConcerns(document);
      if (name === 'commitTransaction' || name === 'abortTransaction') {
        throw notInTransaction(`${name} cannot be sent as a raw command`, 'Use db.commit() or db.rollback().');
      }
    }
    const isRead =
      name === 'aggregate' ? pipelineAccess(target, checkPipeline(document.pipeline)) === 'read' : READS.has(name);
    if (!isRead) scopeFor(target)?.attempt.writeSet.noteRawWrite();
    return send({
      operation: 'command',
      target,
      access: isRead ? 'read' : 'write',
      options,
      input: document,
      run: (all) =>
        target.databaseRef.db
          .command(withTimeLimit(document, all), all)
          .finally(() => noteDropsOf(name, document, target.databaseRef)),
      errorIn: ({ writeErrors }) =>
        Array.isArray(writeErrors) ? new MongoServerError(writeErrors[0] as Document) : undefined,
    });
  });
}

/** The driver takes a command's time limit from its document only. */
function withTimeLimit(document: Document, { maxTimeMS }: Document): Document {
  return maxTimeMS === undefined || 'maxTimeMS' in document
    ? document
    : { ...document, maxTimeMS: maxTimeMS as number };
}

export function runNative<Result>(
  connectionSource: ConnectionSource,
  fn: (session: ClientSession) => Result | Promise<Result>,
): Promise<Result> {
  return trackCall(async () => {
    checkFunction('native', fn);
    const ambient = context.current;
    const target = targetOf(connectionSource);
    const { connection } = target.databaseRef;
    const attempt = scopeFor(target)?.attempt;
    const inTransaction = attempt !== undefined;
    const run = async ({ session }: Document): Promise<Result> => {
      const native = { raised: true };
      if (inTransaction) {
        attempt.traffic.noteNative();
        // A commit that Tacit does not know of would be reported as a rollback.
        attempt.session.commitTransaction = () => Promise.reject(endedByNative());
      }
      try {
        const result = await context.run({ ...ambient, native }, () => fn(session as ClientSession));
        if (inTransaction && !(session as ClientSession).inTransaction()) throw endedByNative();
        if (!inTransaction && (session as ClientSession).inTransaction()) throw leftOpenByNative();
        return result;
      } finally {
        native.raised = false;
        if (inTransaction) Reflect.deleteProperty(attempt.session, 'commitTransaction');
      }
    };
    const command = { operation: 'native', target, access: 'write', isOpaque: true, run } as const;
    attempt?.writeSet.noteRawWrite();
    if (inTransaction || ambient.session?.client === connection.client) return await send(command);
    const session = startSession(connection, {});
    try {
      return await session.run(() => send(command));
    } finally {
      await session.end();
    }
  });
}

function endedByNative(): TacitError {
  return notInTransaction(
    'The callback of db.native() cannot end the transaction through the driver',
    'Use db.commit() or db.rollback(), after db.native() has returned.',
  );
}
function leftOpenByNative(): TacitError {
  return new TacitError(
    'TRANSACTION_IN_PROGRESS',
    'The callback of db.native() started a transaction through the driver and left it open, so that transaction is ' +
      'rolled back. Commit it in the callback, or call db.native() inside db.transaction().',
  );
}
