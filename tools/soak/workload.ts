import { MongoServerError } from 'mongodb';
import { DB, Entity, Field, Model, Transactional, Version } from 'tacit-odm';

@Entity('counters')
export class Counter extends Model {
  @Field(Number) count = 0;
  @Version() version!: number;
}

/** More of these exist than the server's first batch holds, so a stream that is dropped leaves a cursor open. */
@Entity('pages')
export class Page extends Model {
  @Field(Number) number!: number;
}

export interface Tally {
  committed: number;
  rolledBack: number;
  retried: number;
  abandonedStreams: number;
  commitCallbacks: number;
  rollbackCallbacks: number;
}

/** Called after each transaction, from the function that ran it. */
export type Step = () => Promise<void> | undefined;

const ROLLBACK_EVERY = 10;
const RETRY_EVERY = 50;
const STREAM_EVERY = 97;

class ChangeOfMind extends Error {}

/** Every transaction adds 1 to one counter, whose instance lives as long as the run. */
export class Workload {
  readonly tally: Tally = {
    committed: 0,
    rolledBack: 0,
    retried: 0,
    abandonedStreams: 0,
    commitCallbacks: 0,
    rollbackCallbacks: 0,
  };
  readonly #counter: Counter;
  readonly #rival: Counter;

  constructor(counter: Counter, rival: Counter) {
    this.#counter = counter;
    this.#rival = rival;
  }

  async callbacks(count: number, step: Step): Promise<void> {
    for (let index = 0; index < count; index++) {
      const using = index % 2 === 0 ? [this.#counter] : [];
      try {
        await DB.transaction(
          async ({ attempt }) => {
            if (attempt === 1 && index % RETRY_EVERY === 1) await this.#loseAConflict();
            await this.work(index, using[0]);
          },
          { using },
        );
        this.tally.committed++;
      } catch (error) {
        this.#noteRollback(error);
      }
      await step();
    }
  }

  /** One loop in one function: each begin and end changes its context, which must not pile up. */
  async manual(count: number, step: Step): Promise<void> {
    for (let index = 0, mustConflict = false; index < count;) {
      const using = index % 2 === 0 ? [this.#counter] : [];
      await DB.beginTransaction({ using });
      try {
        if (mustConflict) await this.#loseAConflict();
        await this.work(index, using[0]);
        await DB.commit();
        this.tally.committed++;
      } catch (error) {
        await DB.rollback();
        if (mustConflict && error instanceof MongoServerError && error.hasErrorLabel('TransientTransactionError')) {
          mustConflict = false;
          continue;
        }
        this.#noteRollback(error);
      }
      mustConflict = ++index % RETRY_EVERY === 1;
      await step();
    }
  }

  @Transactional()
  async work(index: number, outer: Counter | undefined): Promise<void> {
    DB.afterCommit(() => this.tally.commitCallbacks++);
    DB.afterRollback(() => this.tally.rollbackCallbacks++);
    const counter = outer ?? (await Counter.where('_id', this.#counter._id).firstOrFail());
    counter.count++;
    await counter.save();
    if (index % STREAM_EVERY === 0) {
      await Page.query().stream().next();
      this.tally.abandonedStreams++;
    }
    if (index % ROLLBACK_EVERY >= ROLLBACK_EVERY - 1) throw new ChangeOfMind();
  }

  /** A real conflict: another writer gets in between this transaction's snapshot and its write. */
  async #loseAConflict(): Promise<void> {
    const bump = (): Promise<unknown> => Counter.updateOne({ _id: this.#rival._id }, { $inc: { count: 1 } });
    await this.#rival.reload();
    await DB.outside(bump);
    this.tally.retried++;
    await bump();
    throw new Error('The write should have met a conflict.');
  }

  #noteRollback(error: unknown): void {
    if (!(error instanceof ChangeOfMind)) throw error;
    this.tally.rolledBack++;
  }
}
