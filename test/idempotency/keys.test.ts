import { createHash } from 'node:crypto';
import { BSON, Long, ObjectId } from 'mongodb';
import { ALL_TENANTS, Database, DB, Transactional } from 'tacit-odm';
import { describe, expect, test, vi } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { holdClock } from '../support/clock.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const KEYS = 'tacit_idempotency_keys';
const db = useBank();
const key = { idempotencyKey: 'k' };
const open = (number: number) => vi.fn(async () => (await Account.create({ number })).number);

describe('a repeated call', () => {
  test('gets the first result, on any connection, and runs neither the callback nor its callbacks', async () => {
    const other = await Database.connect(serverUri(), { database: db.name });
    const committed = vi.fn();
    const work = vi.fn(async () => {
      DB.afterCommit(committed);
      return { number: (await Account.create({ number: 1 })).number };
    });
    const results = [
      await DB.transaction(work, key),
      await DB.transaction(work, key),
      await other.transaction(work, key),
    ];
    await other.close();
    expect(results).toEqual([{ number: 1 }, { number: 1 }, { number: 1 }]);
    expect([work.mock.calls.length, committed.mock.calls.length, await db.numbers()]).toEqual([1, 1, [1]]);
  });

  test.each([
    [undefined],
    [null],
    ['$expiresAt'],
    [{ 'a.b': [{}], $set: 2n ** 60n, at: new Date(5), id: new ObjectId(), bytes: Buffer.from('x'), half: 0.5 }],
  ])('gets the result %o as it was', async (result) => {
    await DB.transaction(() => result, key);
    expect(await DB.transaction(() => 'ran again', key)).toStrictEqual(result);
  });

  test('gets what an unawaited call has added to the result', async () => {
    const work = () => {
      const numbers: number[] = [];
      void Account.create({ number: 1 }).then(({ number }) => numbers.push(number));
      return numbers;
    };
    expect([await DB.transaction(work, key), await DB.transaction(work, key)]).toEqual([[1], [1]]);
  });

  test('runs again if an unawaited call has made the result unfit to store', async () => {
    const work = () => {
      const accounts: Account[] = [];
      void Account.create({ number: 1 }).then((created) => accounts.push(created));
      return accounts;
    };
    expect((await failure(DB.transaction(work, key))).message).toMatch(/result/);
    expect([await DB.transaction(open(2), key), await db.numbers()]).toEqual([2, [2]]);
  });

  test('waits for a call that is under way, whatever its retries, and gets that result', async () => {
    const [running, allWaiting] = [signal(), signal()];
    const first = DB.transaction(async () => {
      running.fire();
      await allWaiting.fired;
      return await open(1)();
    }, key);
    await running.fired;
    const [work, waiting] = [open(2), new Set()];
    const others = [0, 0, 1, undefined].map((retries, index) => {
      const onRetry = (_: unknown, attempt: number) =>
        attempt > 2 && waiting.add(index).size === 4 && allWaiting.fire();
      return DB.transaction(work, { ...key, retries, onRetry });
    });
    expect(await Promise.all([first, ...others])).toEqual([1, 1, 1, 1, 1]);
    expect(work).not.toHaveBeenCalled();
  });

  test('that runs out of time while it waits says that the other call may yet commit', async () => {
    const [running, hasGivenUp] = [signal(), signal()];
    const first = DB.transaction(async () => {
      running.fire();
      await hasGivenUp.fired;
      return await open(1)();
    }, key);
    await running.fired;
    const clock = holdClock();
    const onRetry = () => clock.advance(1_500);
    const error = await failure(DB.transaction(open(2), { ...key, timeoutMS: 1_500, onRetry }));
    hasGivenUp.fire();
    expect([error.code, error.message, await first]).toEqual([
      'RETRIES_EXHAUSTED',
      expect.stringContaining('may yet commit'),
      1,
    ]);
  });

  test('runs the callback if the call that it waited for fails', async () => {
    const [running, waiting] = [signal(), signal()];
    const first = DB.transaction(async () => {
      await Account.create({ number: 1 });
      running.fire();
      await waiting.fired;
      throw new Error('no');
    }, key);
    await running.fired;
    const second = DB.transaction(open(2), { ...key, onRetry: () => waiting.fire() });
    expect([(await failure(first)).message, await second, await db.numbers()]).toEqual(['no', 2, [2]]);
  });

  test('that gets in between two attempts makes the first call take its result', async () => {
    const outer = await Account.create({ number: 1 });
    const work = vi.fn(async () => {
      outer.note = 'first';
      await outer.save();
      await db.fail('insert', 112);
      return await open(2)();
    });
    expect(await DB.transaction(work, { ...key, onRetry: () => DB.transaction(open(3), key) })).toBe(3);
    expect([work.mock.calls.length, await db.numbers(), (await account(1)).note]).toEqual([1, [1, 3], undefined]);
  });

  test('is refused if its fingerprint differs, but not for the order of its keys', async () => {
    await DB.transaction(open(1), { ...key, fingerprint: { to: 'a', sum: [{ x: 1, y: 2 }] } });
    const repeat = (fingerprint: unknown) => DB.transaction(open(2), { ...key, fingerprint });
    expect(await repeat({ sum: [{ y: 2, x: 1 }], to: 'a' })).toBe(1);
    for (const other of [{ to: 'b', sum: [{ x: 1, y: 2 }] }, 'text', undefined]) {
      expect((await failure(repeat(other))).code).toBe('IDEMPOTENCY_MISMATCH');
    }
    expect(await db.numbers()).toEqual([1]);
  });
});

describe('a key', () => {
  test('is not used up by a transaction that throws or rolls back', async () => {
    await failure(DB.transaction(() => Promise.reject(new Error('no')), { ...key, fingerprint: 1 }));
    expect(await DB.transaction((transaction) => transaction.rollback().then(() => 'left'), key)).toBe('left');
    expect(await db.stored(KEYS)).toEqual([]);
    expect(await DB.transaction(open(1), { ...key, fingerprint: 2 })).toBe(1);
  });

  test('belongs to the ambient database and tenant', async () => {
    const id = new ObjectId();
    const places = [
      {},
      { database: `${db.name}_b` },
      { tenant: 'true' },
      { tenant: id },
      { tenant: ALL_TENANTS },
    ] as const;
    const call = (place: object, result: number) => DB.within(place, () => DB.transaction(() => result, key));
    for (const [index, place] of places.entries()) expect(await call(place, index)).toBe(index);
    for (const [index, place] of places.entries()) expect(await call(place, -1)).toBe(index);
    expect(await call({ tenant: id.toHexString() }, -1)).toBe(3);
  });

  test('is free once it has expired, though its document is still there', async () => {
    await DB.transaction(open(1), { ...key, fingerprint: 'a', idempotencyTtlMS: 1 });
    const expired = { $expr: { $lt: ['$expiresAt', '$$NOW'] } };
    await expect.poll(() => db.stored(KEYS, { $nor: [expired] })).toEqual([]);
    await DB.transaction(() => undefined, { ...key, fingerprint: 'b' });
    expect(await DB.transaction(open(2), { ...key, fingerprint: 'b' })).toBeUndefined();
  });

  test('is stored in format 1, for a day, under a TTL index', async () => {
    await DB.transaction(() => ({ 'a.b': 1n }), { ...key, fingerprint: { b: 1, a: 'x' } });
    const [stored] = await db.raw.collection(KEYS).find({}, { promoteLongs: false }).toArray();
    expect(stored).toEqual({
      _id: { key: 'k', tenant: null },
      v: 1,
      token: expect.any(ObjectId),
      fingerprint: createHash('sha256')
        .update(BSON.serialize({ value: { a: 'x', b: 1 } }))
        .digest('hex'),
      result: { 'a%2Eb': Long.ONE },
      expiresAt: expect.any(Date),
    });
    expect((stored!.expiresAt - Date.now()) / 3_600_000).toBeCloseTo(24, 1);
    expect(await db.raw.collection(KEYS).indexes()).toContainEqual(
      expect.objectContaining({ key: { expiresAt: 1 }, expireAfterSeconds: 0 }),
    );
  });

  test('of a later format is refused, and left alone', async () => {
    const later = { _id: { key: 'k', tenant: null }, v: 2 };
    await db.raw.collection<any>(KEYS).insertOne(later);
    expect((await failure(DB.transaction(open(1), key))).code).toBe('UNSUPPORTED_FORMAT');
    expect([await db.stored(KEYS), await db.numbers()]).toEqual([[later], []]);
  });

  test('makes the first call and a repeat commit at majority', async () => {
    for (const _ of ['first', 'repeat'])
      await DB.transaction(open(1), { ...key, writeConcern: { w: 1, journal: true } });
    const commits = db.commands.filter(({ commandName }) => commandName === 'commitTransaction');
    expect(commits.map(({ command }) => command.writeConcern)).toEqual(Array(2).fill({ w: 'majority', j: true }));
  });

  test('works in requires_new, where it outlasts the parent, also on its first use in a database', async () => {
    const inner = vi.fn(() => 1);
    const work = async () => {
      await DB.collection('log').insertOne({});
      await DB.transaction(inner, { ...key, propagation: 'requires_new' });
      throw new Error('no');
    };
    for (const _ of [1, 2]) await failure(DB.within({ database: `${db.name}_c` }, () => DB.transaction(work)));
    expect(inner).toHaveBeenCalledTimes(1);
  });

  test('costs a transaction without one no command', async () => {
    await DB.transaction(open(1), { idempotencyKey: undefined });
    expect(db.sent()).toEqual(['insert', 'commitTransaction']);
  });
});

describe('@Transactional', () => {
  class Bank {
    prefix = 'open';

    @Transactional({
      idempotencyKey(this: Bank, request?: string) {
        return request! && `${this.prefix}:${request}`;
      },
      fingerprint: (_, number) => number,
    })
    async open(_request: string | undefined, number: number) {
      return (await Account.create({ number })).number;
    }
  }

  test('takes the key and the fingerprint from the arguments', async () => {
    const bank = new Bank();
    expect([await bank.open('a', 1), await bank.open('a', 1), await bank.open('b', 2)]).toEqual([1, 1, 2]);
    expect((await failure(bank.open('a', 3))).code).toBe('IDEMPOTENCY_MISMATCH');
    expect((await db.stored(KEYS)).map(({ _id }: any) => _id.key)).toEqual(['open:a', 'open:b']);
  });

  test('refuses a call for which the function finds no key, and a fixed key', async () => {
    expect(await failure(new Bank().open(undefined, 1))).toMatchObject({ code: 'INVALID_ARGUMENT' });
    expect(() => Transactional(key as any)).toThrow(/functions of the method's arguments/);
    expect(await db.numbers()).toEqual([]);
  });
});

test.each<[string, (work: () => Promise<unknown>) => Promise<unknown>, string, RegExp]>([
  [
    'an instance as the result',
    () => DB.transaction(() => Account.create({ number: 1 }), key),
    'INVALID_ARGUMENT',
    /result is an instance of Account.*toJSON/,
  ],
  [
    'a function in the result',
    (work) => DB.transaction(async () => [await work(), work], key),
    'INVALID_ARGUMENT',
    /result\.1 is a function/,
  ],
  [
    'a commit by the callback',
    (work) => DB.transaction(() => work().then(() => DB.commit()), key),
    'NOT_ALLOWED_IN_TRANSACTION',
    /Return instead/,
  ],
  [
    'a key on a joining scope',
    (work) => DB.transaction(() => DB.transaction(work, key)),
    'NOT_ALLOWED_IN_TRANSACTION',
    /outermost/,
  ],
  [
    'a key with no transaction',
    (work) => DB.transaction(work, { ...key, propagation: 'supports' }),
    'INVALID_ARGUMENT',
    /would not start/,
  ],
  ['a key in the manual form', () => DB.beginTransaction(key as any), 'INVALID_ARGUMENT', /takes no idempotency key/],
  [
    'the key of a suspended parent',
    (work) => DB.transaction(() => DB.transaction(work, { ...key, propagation: 'requires_new' }), key),
    'BLOCKED_BY_PARENT',
    /parent/,
  ],
  [
    'a write concern that majority may not meet',
    (work) => DB.transaction(work, { ...key, writeConcern: { w: 3 } }),
    'INVALID_ARGUMENT',
    /majority/,
  ],
  ['an empty key', (work) => DB.transaction(work, { idempotencyKey: '' }), 'INVALID_ARGUMENT', /1 to 1024 bytes/],
  [
    'a key that is no text',
    (work) => DB.transaction(work, { idempotencyKey: { $ne: '' } as any }),
    'INVALID_ARGUMENT',
    /got object/,
  ],
  [
    'half a surrogate pair',
    (work) => DB.transaction(work, { idempotencyKey: '\ud800' }),
    'INVALID_ARGUMENT',
    /well-formed/,
  ],
  ['a fingerprint alone', (work) => DB.transaction(work, { fingerprint: 1 }), 'INVALID_ARGUMENT', /has no key/],
  [
    'a fingerprint that is not plain',
    (work) => DB.transaction(work, { ...key, fingerprint: new Set() }),
    'INVALID_ARGUMENT',
    /fingerprint is an instance of Set/,
  ],
  ['a lifetime of 0', (work) => DB.transaction(work, { ...key, idempotencyTtlMS: 0 }), 'INVALID_ARGUMENT', /above 0/],
])('%s is refused, and nothing is stored', async (_, call, code, message) => {
  expect(await failure(call(open(1)))).toMatchObject({ code, message: expect.stringMatching(message) });
  expect([await db.numbers(), await db.stored(KEYS)]).toEqual([[], []]);
});
