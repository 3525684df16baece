import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Database, Transaction } from 'tacit-odm';
import { Account, type Draft, Flag, Hooked, Row, scripts } from './models.js';
import { isFailingScope, type Step } from './program.js';

/** What a program throws on purpose. */
export class ChangeOfMind extends Error {}

/** What the steps of one job share, over all its attempts. */
export interface Stage {
  db: Database;
  draft: Draft;
  /** The instances that outlive an attempt, by step. */
  kept: Map<number, Account | Flag>;
  controller: AbortController;
  /** The scopes whose `afterCommit` has run. */
  committedScopes: number[];
  /** Work that the job has not awaited. */
  background: Promise<unknown>[];
}

export function load(db: Database, step: Step): Promise<Account | Flag> {
  if (step.do === 'save') return db.repository(Account).where('_id', step.account).firstOrFail();
  return db.repository(Flag).where('_id', step.id).firstOrFail();
}

/** Runs one attempt's steps in order. */
export async function runSteps(stage: Stage, transaction: Transaction | undefined, steps: Step[]) {
  const { db, kept } = stage;
  const attempt = transaction?.attempt;
  const run = (body: Step[]) => runSteps(stage, transaction, body);

  async function instanceFor(step: Step & { source: string }) {
    const instance = kept.get(step.id) ?? (await load(db, step));
    if (step.source === 'cached') kept.set(step.id, instance);
    // The manual names this limit: Tacit cannot undo an edit that is made after its attempt has ended.
    if (transaction?.state === 'aborted' || transaction?.attempt !== attempt) throw new ChangeOfMind();
    return instance;
  }

  async function perform(step: Step): Promise<unknown> {
    switch (step.do) {
      case 'insert':
        return db.repository(Row).create({ step: step.id });
      case 'read':
        return db.repository(Account).find();
      case 'push':
        return db
          .repository(Account)
          .updateOne({ _id: step.account }, { $push: { steps: step.id }, $inc: { total: 1 } });
      case 'save': {
        const account = (await instanceFor(step)) as Account;
        account.steps = [...account.steps, step.id];
        account.total++;
        return account.save();
      }
      case 'setOnce': {
        const flag = (await instanceFor(step)) as Flag;
        if (flag.isSet) return;
        flag.isSet = true;
        return flag.save();
      }
      case 'book': {
        if (step.locksFirst) await db.lock('bookings');
        const position = await db.repository(Row).where('position', '>=', 0).count();
        if (!step.locksFirst) await db.lock('bookings');
        return db.repository(Row).create({ step: step.id, position });
      }
      case 'duplicate':
        return db.repository(Account).create({ _id: 0 });
      case 'saveDraft':
        return stage.draft.save();
      case 'hooked': {
        const [script, hooked] = [randomUUID(), db.repository(Hooked)];
        scripts.set(script, (at) => (at === step.at ? run(step.body) : undefined));
        try {
          if (step.by === 'create') return await hooked.create({ _id: step.id, script });
          return await hooked.findOrCreate({ _id: step.id }, { script });
        } finally {
          scripts.delete(script);
        }
      }
      case 'parallel':
        return Promise.all(step.body.map(perform));
      case 'unawaited':
        return void stage.background.push(run(step.body).catch(() => {}));
      case 'scope': {
        const body = async () => {
          db.afterCommit(() => stage.committedScopes.push(step.id));
          await run(step.body);
          if (step.fails) throw new ChangeOfMind();
        };
        return db.transaction(body, { propagation: step.propagation }).catch((error) => {
          if (!isFailingScope(step)) throw error;
        });
      }
      case 'pause':
        return sleep(step.ms);
      case 'signal':
        return stage.controller.abort(new ChangeOfMind());
      case 'throw':
        throw new ChangeOfMind();
    }
  }

  for (const step of steps) await perform(step);
}
