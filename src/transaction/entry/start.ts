import { TacitError } from '../../errors/index.js';
import { foreignConnection } from '../errors.js';
import type { TransactionConnection } from '../connection.js';
import { checkJoin, resolveSettings, type TransactionOptions } from '../options.js';
import { TransactionRunner } from '../retry/runner.js';
import { type TransactionScope, nearestOpen, type AmbientContext } from './ambient-context.js';
import { type TransactionKey, withMajority } from './transaction-key.js';
import type { AmbientSession } from '../session/ambient-session.js';

/** The ambient session, if it is one of the connection's client. */
export function sessionFor(ambient: AmbientContext, connection: TransactionConnection): AmbientSession | undefined {
  return ambient.session?.client === connection.client ? ambient.session : undefined;
}

/** Starts a transaction of its own, whatever is open around it. */
export function startRunner(
  connection: TransactionConnection,
  ambient: AmbientContext,
  options: TransactionOptions,
  site?: Error,
  key?: TransactionKey,
): TransactionRunner {
  const hasParent = nearestOpen(ambient) !== undefined;
  connection.assertAccepting(hasParent);
  if (connection.deployment.kind === 'standalone') {
    throw new TacitError(
      'TRANSACTIONS_UNSUPPORTED',
      'This MongoDB server is a standalone, and transactions need a replica set; one member is enough. Restart ' +
        'mongod with --replSet rs0 and run rs.initiate() once in mongosh, or run `npx tacit dev` for a local one.',
    );
  }
  const session = sessionFor(ambient, connection);
  session?.assertOpen();
  if (session?.snapshotQueue !== undefined) {
    throw new TacitError(
      'SNAPSHOT_SESSION',
      'Transactions are not supported in snapshot sessions. Use a session without snapshot: true, and give the ' +
        "transaction readConcern: 'snapshot'.",
    );
  }
  const settings = resolveSettings(options, session?.defaults, connection.defaults, connection.client);
  settings.signal?.throwIfAborted();
  const tx = new TransactionRunner({
    connection,
    sessionSource: session ?? connection.sessionSource,
    settings: key === undefined ? settings : withMajority(settings),
    hasParent,
    site,
    key,
  });
  session?.note(tx, undefined);
  return tx;
}

export function assertJoinable(
  connection: TransactionConnection,
  scope: TransactionScope,
  ambient: AmbientContext,
  options: TransactionOptions,
): void {
  scope.attempt.assertOpen(ambient.callNode);
  if (scope.tx.connection.client !== connection.client) throw foreignConnection('This scope would run');
  checkJoin(options, scope.tx.settings);
  options.signal?.throwIfAborted();
}
