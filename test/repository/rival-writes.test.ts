import { Decimal128 } from 'mongodb';
import { DB, Entity, Field, increment, mapOf, Model } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

@Entity('tallies')
class Tally extends Model {
  @Field(mapOf(Number)) votes = new Map<string, number>();
  @Field(BigInt) views = 0n;
  @Field(Decimal128) price = new Decimal128('1');
}

const { balances, stored, commands } = useBank({ models: [Tally], strictUpdates: true });
const credit = { $inc: { balance: 50 } };
const debit = (subject: Account) => Object.assign(subject, { balance: subject.balance - 10 });

beforeEach(async () => void (await Account.insertMany([{ number: 1 }, { number: 2 }])));

describe('under strictUpdates, a save does not undo its own transaction', () => {
  it.each<[string, (one: Account, two: Account) => Promise<unknown>]>([
    ['in turn', (one, two) => one.save().then(() => two.save())],
    ['in parallel', (one, two) => Promise.all([one.save(), two.save()])],
    ['by saveAll', (one, two) => Account.saveAll([one, two])],
  ])('if two instances of one document are saved %s', async (_, save) => {
    const transferToSelf = async () => {
      const [sender, receiver] = [await account(1), await account(1)];
      receiver.balance += 10;
      await save(debit(sender), receiver);
    };
    expect([(await failure(DB.transaction(transferToSelf))).code, await balances()]).toEqual([
      'STALE_DOCUMENT',
      [100, 100],
    ]);
  });

  describe.each<[string, (copy: Account) => Promise<unknown>]>([
    ['an update by id', ({ _id }) => Account.updateOne({ _id }, credit)],
    ['an update by filter', () => Account.updateMany({ number: 1 }, credit)],
    ['a raw write', () => DB.collection('accounts').updateOne({ number: 1 }, credit)],
    ['an increment of another instance', (copy) => increment(copy, 'balance', 50)],
  ])('after %s', (_, write) => {
    it('and succeeds after a reload', async () => {
      await DB.transaction(async () => {
        const subject = await account(1);
        await write(await account(1));
        expect((await failure(debit(subject).save())).code).toBe('STALE_DOCUMENT');
        await subject.reload();
        await debit(subject).save();
      });
      expect(await balances()).toEqual([140, 100]);
    });

    it('in a batch', async () => {
      const work = async () => {
        const both = [await account(2), await account(1)];
        await write(await account(1));
        await Account.saveAll(both.map(debit));
      };
      expect([(await failure(DB.transaction(work))).code, await balances()]).toEqual(['STALE_DOCUMENT', [100, 100]]);
    });
  });

  it('if the other write is still in the queue', async () => {
    const work = async () => {
      const subject = await account(1);
      const crediting = DB.collection('accounts').updateOne({ number: 1 }, credit);
      await Promise.all([crediting, debit(subject).save()]);
    };
    expect([(await failure(DB.transaction(work))).code, await balances()]).toEqual(['STALE_DOCUMENT', [100, 100]]);
  });

  it.each<[string, (tally: Tally) => unknown]>([
    ['a new key of a map', ({ votes }) => votes.set('a', (votes.get('a') ?? 0) + 1)],
    ['a bigint', (tally) => tally.views++],
    ['a decimal', (tally) => (tally.price = new Decimal128('2'))],
  ])('if two instances change %s', async (_, edit) => {
    await Tally.create({});
    const work = async () => {
      const copies = [await Tally.query().firstOrFail(), await Tally.query().firstOrFail()];
      copies.forEach(edit);
      await Tally.saveAll(copies);
    };
    expect((await failure(DB.transaction(work))).code).toBe('STALE_DOCUMENT');
  });
});

it('a save goes ahead if its transaction has changed only other numbers, or a text', async () => {
  await DB.transaction(async () => {
    const subject = await account(1);
    await Account.updateOne({ number: 2 }, credit);
    await Account.updateOne({ number: 1 }, { number: 0, note: 'first' });
    await Object.assign(debit(subject), { note: 'second' }).save();
  });
  expect(await balances()).toEqual([90, 150]);
  expect(await stored('accounts')).toContainEqual(expect.objectContaining({ number: 0, note: 'second' }));
});

it('saves that have no rival check no numbers', async () => {
  await DB.transaction(async () => {
    const [one, two] = [await account(1), await account(2)];
    for (const subject of [one, two, one]) await debit(subject).save();
  });
  const filters = commands.flatMap(({ command }) => command.updates ?? []).map(({ q }) => Object.keys(q));
  expect(filters).toEqual([['_id'], ['_id'], ['_id']]);
});
