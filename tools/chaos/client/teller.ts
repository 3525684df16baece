import { Entity, Field, Model } from 'tacit-odm';
import { ACCOUNTS } from '../orders.js';
import { inTransaction, type Job } from './job.js';

@Entity('accounts')
class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance!: number;
}

/** Each attempt makes a new `_id`, and `job` has no unique index, so a transfer made twice leaves two rows. */
@Entity('ledger')
class LedgerRow extends Model {
  @Field(Number) job!: number;
  @Field(Number) from!: number;
  @Field(Number) to!: number;
  @Field(Number) amount!: number;
}

export const bankModels = [Account, LedgerRow];

/** Gives the id of the ledger row. */
export async function transfer(context: Job): Promise<string | undefined> {
  const { job, dice } = context;
  const from = dice(ACCOUNTS);
  const to = (from + 1 + dice(ACCOUNTS - 1)) % ACCOUNTS;
  const amount = 1 + dice(50);
  const record = async (): Promise<string> => String((await LedgerRow.create({ job, from, to, amount }))._id);
  const load = (): Promise<[Account, Account]> =>
    Promise.all([Account.where('number', from).firstOrFail(), Account.where('number', to).firstOrFail()]);
  const move = async ([sender, receiver]: [Account, Account]): Promise<string> => {
    sender.balance -= amount;
    receiver.balance += amount;
    return (await Promise.all([record(), sender.save(), receiver.save()]))[0];
  };

  const style = dice(4);
  if (style === 0) {
    // No transaction retries these reads, and the driver does so only once.
    const outer = await load().catch(load).catch(load);
    return inTransaction(context, () => move(outer), outer);
  }
  if (style > 1) return inTransaction(context, async () => move(await load()));
  return inTransaction(context, async () => {
    await Account.updateOne({ number: from }, { $inc: { balance: -amount } });
    await Account.updateOne({ number: to }, { $inc: { balance: amount } });
    return await record();
  });
}
