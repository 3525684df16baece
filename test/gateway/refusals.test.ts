import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { numbers, sent } = useBank({ readPreference: 'secondaryPreferred' });

describe('what MongoDB cannot do in a transaction', () => {
  it.each([
    [/Cannot set read concern/, () => Account.find({}, { readConcern: 'majority' })],
    [/Cannot set write concern/, () => Account.create({ number: 9 }, { writeConcern: { w: 1 } })],
    [/Cannot set write concern/, () => DB.command({ insert: 'accounts', documents: [{}], writeConcern: { w: 1 } })],
    [/must be primary, not: nearest/, () => Account.count({}, { readPreference: 'nearest' })],
    [/\$out/, () => Account.aggregate([{ $out: 'copy' }])],
    [
      /\$merge/,
      () =>
        DB.collection('accounts')
          .aggregate([{ $merge: 'copy' }])
          .toArray(),
    ],
    [/\$out/, () => DB.command({ aggregate: 'accounts', pipeline: [{ $out: 'copy' }], cursor: {} })],
    [/db\.commit\(\)/, () => DB.command({ commitTransaction: 1 }, { database: 'admin' })],
  ])('is refused with the reason, and dooms nothing: %s', async (message, step) => {
    await DB.transaction(async () => {
      expect(await failure(step())).toMatchObject({
        code: 'NOT_ALLOWED_IN_TRANSACTION',
        message: expect.stringMatching(message),
      });
      await Account.create({ number: 1 });
    });
    expect([sent(), await numbers()]).toEqual([['insert', 'commitTransaction'], [1]]);
  });

  it.each(['linearizable', 'available'] as const)('includes read concern %s', async (readConcern) => {
    expect((await failure(DB.transaction(() => 1, { readConcern }))).message).toContain(readConcern);
  });

  it("includes its own non-primary read preference, at the first read, but the client's is not inherited", async () => {
    expect(await DB.transaction(() => Account.count())).toBe(0);
    await DB.transaction(
      async () => {
        await Account.create({ number: 1 });
        expect((await failure(Account.count())).message).toMatch(/read preference in a transaction must be primary/i);
      },
      { readPreference: 'secondary' },
    );
    expect(await numbers()).toEqual([1]);
  });
});
