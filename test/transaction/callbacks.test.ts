import { AfterCommit, AfterRollback, DB, Entity, Field, Model, Transactional } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const log: unknown[] = [];

@Entity('receipts')
class Receipt extends Model {
  @Field(Number) total = 0;

  @AfterCommit() committed() {
    log.push(`committed ${this.total}`);
  }

  @AfterRollback() rolledBack() {
    log.push(`rolled back ${this.total}`);
  }
}

const { numbers, fail, forcedRetries, reported, name, client } = useBank({ models: [Receipt] });
beforeEach(() => void (log.length = 0));

class Service {
  @Transactional() async run(work: () => Promise<void>) {
    await work();
  }
}

const forms = {
  callback: (work: () => Promise<void>) => DB.transaction(work),
  decorator: (work: () => Promise<void>) => new Service().run(work),
  async manual(work: () => Promise<void>) {
    await DB.beginTransaction();
    try {
      await work();
      await DB.commit();
    } catch (error) {
      await DB.rollback();
      throw error;
    }
  },
};

async function register() {
  await Account.create({ number: 1 });
  DB.afterCommit(async () => log.push(['first', DB.currentTransaction, await numbers()]));
  DB.afterRollback(async () => log.push(['rolled back', DB.currentTransaction, await Account.count()]));
  await DB.transaction(() => DB.afterCommit(() => log.push('second')));
  log.push('end of work');
}

describe.each(Object.entries(forms))('callbacks in the %s form', (_, form) => {
  it('run once, in order and outside, before the caller goes on after a commit', async () => {
    await form(register);
    expect(log).toEqual(['end of work', ['first', undefined, [1]], 'second']);
  });

  it('run likewise after a rollback', async () => {
    await failure(form(() => register().then(() => Promise.reject(new Error('no')))));
    expect(log).toEqual(['end of work', ['rolled back', undefined, 0]]);
  });

  it('stop no other and change no outcome by throwing', async () => {
    const broken = new Error('mail is down');
    await form(async () => {
      DB.afterCommit(() => Promise.reject(broken));
      DB.afterCommit(() => Account.create({ number: 2 }));
    });
    expect([reported, await numbers()]).toEqual([[broken], [2]]);
  });
});

describe('callbacks', () => {
  const attempt = async ({ attempt }: { attempt: number }) => {
    DB.afterCommit(() => log.push(`committed ${attempt}`));
    DB.afterRollback(() => log.push(`rolled back ${attempt}`));
    await Account.create({ number: 1 });
  };

  it.each(forcedRetries)('of an attempt that is run again after %s are dropped', async (_, force) => {
    await force();
    await DB.transaction(attempt);
    expect(log).toEqual(['committed 2']);
  });

  it('of the last attempt run when the retries are exhausted', async () => {
    await fail('insert', 112, 3);
    await failure(DB.transaction(attempt, { retries: 2 }));
    expect(log).toEqual(['rolled back 3']);
  });

  it('with no transaction run at once for a commit, and never for a rollback', async () => {
    const broken = new Error('mail is down');
    DB.afterCommit(() => log.push('now'));
    DB.afterRollback(() => log.push('never'));
    DB.afterCommit(() => {
      throw broken;
    });
    expect(log).toEqual(['now']);
    await Account.count();
    expect([log, reported]).toEqual([['now'], [broken]]);
  });

  it('keep the tenant in which they were registered', async () => {
    const database = `${name}_tenant`;
    await DB.transaction(() => DB.within({ database }, () => DB.afterCommit(() => Account.create({ number: 1 }))));
    expect([await client.db(database).collection('accounts').countDocuments(), await numbers()]).toEqual([1, []]);
  });
});

describe("an instance's outcome hooks", () => {
  const saveTwice = async () => {
    const receipt = await Receipt.create({ total: 1 });
    receipt.total = 2;
    await receipt.save();
  };

  it('run once, however often it was saved or the callback ran', async () => {
    await fail('commitTransaction', 251);
    await DB.transaction(saveTwice);
    await DB.transaction(() => saveTwice().then(() => DB.rollback()));
    expect(log).toEqual(['committed 2', 'rolled back 2']);
  });

  it('run after each write outside a transaction', async () => {
    await saveTwice();
    expect(log).toEqual(['committed 1', 'committed 2']);
  });
});
