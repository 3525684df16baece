import { TacitError } from '../../errors/index.js';
import { foreignConnection } from '../errors.js';
import type { Host } from '../connection.js';
import { checkJoin, resolveSettings, type TransactionOptions } from '../options.js';
import { Run } from '../retry/runner.js';
import { type Frame, nearestOpen, type Scope } from './ambient-context.js';
import type { SessionState } from '../session/ambient-session.js';

/** The ambient session, if it is one of `host`'s client. */
export function sessionFor(scope: Scope, host: Host): SessionState | undefined {
  return scope.session?.client === host.client ? scope.session : undefined;
}

/** Starts a transaction of its own, whatever is open around it. */
export function startRun(host: Host, scope: Scope, options: TransactionOptions, site?: Error): Run {
  const nested = nearestOpen(scope) !== undefined;
  host.assertAccepting(nested);
  if (host.deployment.kind === 'standalone') {
    throw new TacitError(
      'TRANSACTIONS_UNSUPPORTED',
      'This MongoDB server is a standalone, and transactions need a replica set; one member is enough. Restart ' +
        'mongod with --replSet rs0 and run rs.initiate() once in mongosh, or run `npx tacit dev` for a local one.',
    );
  }
  const session = sessionFor(scope, host);
  session?.assertOpen();
  if (session?.snapshotQueue !== undefined) {
    throw new TacitError(
      'SNAPSHOT_SESSION',
      'Transactions are not supported in snapshot sessions. Use a session without snapshot: true, and give the ' +
        "transaction readConcern: 'snapshot'.",
    );
  }
  const settings = resolveSettings(options, session?.defaults, host.defaults, host.client);
  settings.signal?.throwIfAborted();
  const run = new Run({ host, lender: session ?? host.lender, settings, nested, site });
  session?.note(run, undefined);
  return run;
}

export function assertJoinable(host: Host, frame: Frame, scope: Scope, options: TransactionOptions): void {
  frame.attempt.assertOpen(scope.unit);
  if (frame.run.host.client !== host.client) throw foreignConnection('This scope would run');
  checkJoin(options, frame.run.settings);
  options.signal?.throwIfAborted();
}
