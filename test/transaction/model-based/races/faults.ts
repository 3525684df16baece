import { setTimeout as sleep } from 'node:timers/promises';
import type { Db, Document } from 'mongodb';
import type { Interceptor } from '../../../support/relay.js';
import { ACCOUNTS, type Fault } from './program.js';

const DELAY_MS = 120;
const SILENCE_MS = 11_000;

const error = (code: number, codeName: string, ...errorLabels: string[]) => ({
  ok: 0,
  code,
  codeName,
  errmsg: `${codeName}, from the relay`,
  errorLabels,
});

function kindOf(command: Document): Fault['on'] | undefined {
  if (command.autocommit !== false) return undefined;
  if (command.abortTransaction) return 'abort';
  return command.commitTransaction ? 'commit' : 'statement';
}

/** Applies a program's faults to the commands of its transactions. No forged answer denies a commit that took place. */
export function interceptorFor(faults: Fault[], witness: Db, rivalSteps: number[]): Interceptor {
  const seen = { commit: 0, statement: 0, abort: 0 };
  let rivals = 0;

  /** Changes every account that no transaction holds, as a step with a negative number. */
  async function rival() {
    for (const _id of ACCOUNTS) {
      const step = -++rivals;
      const change: Document = { $push: { steps: step }, $inc: { total: 1 } };
      const writing = witness.collection<any>('accounts').updateOne({ _id }, change, { maxTimeMS: 30 });
      await writing.then(() => rivalSteps.push(step)).catch(() => {});
    }
  }

  return async (command, forward) => {
    const kind = kindOf(command);
    if (kind === undefined) return forward();
    const index = seen[kind]++;
    const fault = faults.find(({ on, after, times }) => on === kind && index >= after && index < after + times);
    switch (fault?.how) {
      case undefined:
        return forward();
      case 'loseRequest':
        return 'cut';
      case 'loseReply':
        return forward().then(() => 'cut' as const);
      case 'delayRequest':
        return sleep(DELAY_MS).then(forward);
      case 'silence':
        return sleep(SILENCE_MS).then(forward);
      case 'delayReply':
        return sleep(DELAY_MS, await forward());
      case 'transientError':
        // A server that reports a conflict has rolled the transaction back.
        await witness.admin().command({ killSessions: [command.lsid] });
        return kind === 'statement' ? error(112, 'WriteConflict', 'TransientTransactionError') : forward();
      case 'rival':
        // After a savepoint's abort, this is the moment at which the transaction holds no locks and has more to send.
        return forward().finally(rival);
      case 'refusal':
        return error(50, 'MaxTimeMSExpired');
      case 'routerError':
        return forward().then(() => error(6, 'HostUnreachable', 'RetryableWriteError'));
      case 'writeConcernError':
        return { ...(await forward()), writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } };
    }
  };
}
