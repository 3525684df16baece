import { DB, type TransactionOptions } from 'tacit-odm';
import { Account } from './account.js';

export class Overdrawn extends Error {}

function findAccount(number: number): Promise<Account> {
  return Account.where('number', number).firstOrFail();
}

/** Knows nothing of transactions: it is part of whichever one it is called in. */
async function move(from: number, to: number, amount: number): Promise<Account> {
  const sender = await findAccount(from);
  const receiver = await findAccount(to);
  sender.balance -= amount;
  receiver.balance += amount;
  await Promise.all([sender.save(), receiver.save()]);
  return sender;
}

export class BankService {
  /** The callback form, which retries after a conflict. */
  async transfer(from: number, to: number, amount: number, options?: TransactionOptions): Promise<void> {
    await DB.transaction(() => move(from, to, amount), options);
  }

  /** The manual form: all of the payments, or none. */
  async payAll(from: number, payments: readonly { to: number; amount: number }[]): Promise<void> {
    await DB.beginTransaction();
    try {
      for (const { to, amount } of payments) await move(from, to, amount);
      const { balance } = await findAccount(from);
      if (balance < 0) throw new Overdrawn(`${from} would be left with ${balance}`);
      await DB.commit();
    } catch (error) {
      await DB.rollback();
      throw error;
    }
  }

  async merge(from: number, into: number): Promise<void> {
    await DB.beginTransaction();
    try {
      const { balance } = await findAccount(from);
      const emptied = await move(from, into, balance);
      await emptied.delete();
      await DB.commit();
    } catch (error) {
      await DB.rollback();
      throw error;
    }
  }
}
