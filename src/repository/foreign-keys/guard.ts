import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { type CollectionTarget, scopeFor } from '../../gateway/index.js';
import { invalidArgument } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { type Attempt, type TransactionScope } from '../../transaction/index.js';
import { outputOf } from '../read/stages.js';
import type { ModelTarget } from '../target/resolver.js';
import { inOwnTransaction } from '../write/own-transaction.js';
import type { Statement } from '../write/statement.js';
import { Enforcement } from './enforce.js';
import { linkedModels } from './graph.js';
import type { ResultReader, WriteRequest, WriteStatement } from './request.js';
import { mayBreakKeys } from './statements.js';
import { Table } from './table.js';

/** What the last write in each attempt's line resolves when the next may begin. */
const lines = new WeakMap<Attempt, Promise<void>>();

/**
 * Runs the guarded writes of one attempt one after another. A transaction does not conflict with itself, so a child's
 * insert and its parent's delete under one `Promise.all` would otherwise both pass their checks.
 */
function inLine<Result>(attempt: Attempt, work: (leave: () => void) => Promise<Result>): Promise<Result> {
  const ahead = lines.get(attempt);
  let leave!: () => void;
  const own = new Promise<void>((resolve) => {
    leave = () => {
      if (lines.get(attempt) === own) lines.delete(attempt);
      resolve();
    };
  });
  lines.set(attempt, own);
  return (ahead?.then(() => work(leave)) ?? work(leave)).finally(leave);
}

/** What every write of a model that is the child or the parent of a foreign key goes through. */
export class ForeignKeyGuard {
  readonly #target: CollectionTarget;
  readonly #table: Table;

  constructor(target: CollectionTarget, schema: EntitySchema) {
    this.#target = target;
    this.#table = new Table(schema, target.databaseRef);
  }

  /** Whether `run` would make these statements all or nothing. */
  needsTransaction(statements: readonly WriteStatement[]): boolean {
    return statements.some((statement) => mayBreakKeys(this.#table, statement));
  }

  run<Result>(request: WriteRequest<Result>): Promise<Result> {
    const attempt = scopeFor(this.#target)?.attempt;
    if (this.needsTransaction(request.statements)) {
      if (attempt === undefined) return this.#transact(request);
      return inLine(attempt, (leave) => new Enforcement(this.#table, request, attempt).run(leave));
    }
    if (attempt === undefined || !lines.has(attempt)) return request.send(request.options);
    // It could change which documents the write ahead of it matches.
    return inLine(attempt, (leave) => {
      const sending = request.send(request.options);
      leave();
      return sending;
    });
  }

  /** The transaction holds the commands alone, so a retry runs no hook again and touches no instance. */
  #transact<Result>(request: WriteRequest<Result>): Promise<Result> {
    const target = this.#target;
    const { connection } = target.databaseRef;
    if (connection.deployment.kind === 'standalone') {
      throw new TacitError(
        'TRANSACTIONS_UNSUPPORTED',
        `This write of ${this.#table.schema.name} must keep a foreign key, which takes a transaction, and this MongoDB ` +
          'server is a standalone. Make it a replica set, of one member if you like, or remove the onDelete option.',
      );
    }
    return inOwnTransaction(target, request.options, (options) =>
      new Enforcement(this.#table, { ...request, options }, (scopeFor(target) as TransactionScope).attempt).run(),
    );
  }
}

/** Undefined for a model that has no part in a foreign key, and in another collection than the model's own. */
export function foreignKeysOf(target: ModelTarget): ForeignKeyGuard | undefined {
  const { schema } = target;
  if (!linkedModels().has(schema.root) || target.namespace.collection.collectionName !== schema.collection)
    return undefined;
  return new ForeignKeyGuard(target, schema);
}

/** Sends a write by filter. `send` may get the statement with other options and a narrower filter. */
export function keepingForeignKeys<Result>(
  target: ModelTarget,
  statement: Statement,
  reach: 'One' | 'Many',
  send: (statement: Statement) => Promise<Result>,
  reader?: ResultReader<Result>,
): Promise<Result> {
  return (
    foreignKeysOf(target)?.run({
      ...reader,
      statements: [{ ...statement, isMany: reach === 'Many' }],
      options: statement.options,
      send: (options = {}, filter = statement.filter) => send({ ...statement, options, filter }),
    }) ?? send(statement)
  );
}

/** `$out` and `$merge` cannot run in a transaction, and say nothing of what they have written. */
export function refuseUnguardedOutput(pipeline: readonly Document[]): void {
  const output = outputOf(pipeline);
  const model =
    output === undefined ? undefined : [...linkedModels().keys()].find(({ collection }) => collection === output);
  if (model === undefined) return;
  throw invalidArgument(
    `$out and $merge cannot keep the foreign keys of ${model.name}. Read the results, and store them with insertMany ` +
      'or bulkWrite.',
  );
}
