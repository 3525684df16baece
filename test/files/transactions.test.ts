import { PassThrough, Readable } from 'node:stream';
import { DB } from 'tacit-odm';
import { beforeAll, describe, expect, it } from 'vitest';
import type { FileSource } from '../../src/files/index.js';
import { failure, signal } from '../support/harness.js';
import { bucket, bytes, MIB, pieces, text, TRANSIENT, useFiles } from './support.js';

const { db, counts, files } = useFiles();
const order = () => DB.collection('orders').insertOne({});
const reason = new Error('stop');

beforeAll(async () => {
  await db.raw.createCollection('orders');
  await files.createIndexes();
});

describe('in a transaction', () => {
  it('a file is visible inside at once, and outside after the commit', async () => {
    await DB.transaction(async () => {
      await files.upload('a', bytes('a'));
      expect([await text(files.download('a')), await counts()]).toEqual(['a', [0, 0]]);
    });
    expect(await counts()).toEqual([1, 1]);
  });

  it('a rollback undoes uploads, renames and deletes', async () => {
    await Promise.all(['a', 'b'].map((name) => files.upload(name, bytes(name))));
    const work = async () => {
      await Promise.all([files.upload('c', bytes('c')), files.rename('a', 'z'), files.delete('b')]);
      throw reason;
    };
    expect(await failure(DB.transaction(work))).toBe(reason);
    expect([await text(files.download('a')), await text(files.download('b')), await counts()]).toEqual([
      'a',
      'b',
      [2, 2],
    ]);
  });

  it('commit waits for an upload that nobody awaits', async () => {
    await DB.transaction(() => void files.upload('a', pieces('a', 'b', 'c')));
    expect(await text(files.download('a'))).toBe('abc');
  });

  it('an upload that fails after writing dooms it, and NOT_FOUND does not', async () => {
    const failing = () => failure(files.upload('a', bytes('a'), { onProgress: () => Promise.reject(reason) }));
    expect(await failure(DB.transaction(failing))).toMatchObject({ code: 'TRANSACTION_DOOMED', cause: reason });
    await db.raw.collection('fs.chunks').insertOne({ files_id: 1, n: 0 });
    await DB.transaction(() => failure(files.delete({ id: 1 })).then(order));
    expect([await counts(), (await db.stored('orders')).length]).toEqual([[0, 1], 1]);
  });

  it('a rollback frees an upload whose source is silent', async () => {
    const source = new PassThrough();
    const wrote = signal<number>();
    await DB.beginTransaction();
    const outcome = failure(files.upload('a', source, { chunkSizeBytes: 1, onProgress: wrote.fire }));
    source.write(Buffer.alloc(1000));
    await wrote.fired;
    await DB.rollback();
    expect([(await outcome).code, source.destroyed, await counts()]).toEqual(['TRANSACTION_CLOSED', true, [0, 0]]);
  });

  it('a download belongs to where it was made', async () => {
    await files.upload('a', bytes('old'));
    const outer = files.download('a');
    const inner = await DB.transaction(async () => {
      await files.upload('a', bytes('new'));
      expect(await text(outer)).toBe('old');
      return files.download('a');
    });
    expect((await failure(text(inner))).code).toBe('TRANSACTION_CLOSED');
  });
});

describe('the first write to a bucket', () => {
  const indexes = async (name: string) =>
    [...(await db.raw.collection(`${name}.files`).indexes()), ...(await db.raw.collection(`${name}.chunks`).indexes())]
      .filter((index) => index.name !== '_id_')
      .map(({ key, unique }) => ({ key, unique }));
  const STANDARD = [{ key: { filename: 1, uploadDate: 1 } }, { key: { files_id: 1, n: 1 }, unique: true }];

  it("takes another program's chunks index, though that is not unique", async () => {
    await db.raw.collection('foreign.chunks').createIndex({ files_id: 1, n: 1 });
    await bucket('foreign').upload('a', Buffer.from('abc'));
    expect(await text(bucket('foreign').download('a'))).toBe('abc');
  });

  it('creates its indexes, in a rerun that has not spent the stream', async () => {
    const source = Readable.from(pieces('abc'));
    const attempts = await DB.transaction(async (transaction) => {
      await order();
      await bucket('first').upload('a', source);
      return transaction.attempt;
    });
    expect([attempts, await text(bucket('first').download('a')), await indexes('first')]).toEqual([2, 'abc', STANDARD]);
  });

  it('needs no rerun once a stream has been read', async () => {
    const source = pieces('abc');
    await DB.transaction(async () => {
      await files.upload('a', source);
      await bucket('second').upload('a', bytes('b'));
    });
    expect([await counts(), await counts('second'), await indexes('second')]).toEqual([[1, 1], [1, 1], STANDARD]);
  });

  it('works in the manual form, also after a rollback', async () => {
    for (const end of ['rollback', 'commit'] as const) {
      await DB.beginTransaction();
      await order();
      await Promise.all(['a', 'b'].map((name) => bucket('manual').upload(name, bytes(name))));
      await bucket('manual').upload('c', bytes('c'));
      await DB[end]();
    }
    expect([await counts('manual'), await indexes('manual')]).toEqual([[3, 3], STANDARD]);
  });

  it('names the remedy where the manual form cannot create them', async () => {
    await DB.beginTransaction({ readConcern: 'snapshot' });
    await order();
    const error = await failure(bucket('snapshot').upload('a', bytes('a')));
    await DB.rollback();
    expect(error.message).toMatch(/createIndexes\(\)/);
  });
});

describe('a retry', () => {
  it('stores nothing if a function only wraps a spent stream', async () => {
    const spent = pieces('abc');
    await db.fail('commitTransaction', TRANSIENT);
    const error = await failure(DB.transaction(() => files.upload('a', () => Readable.from(spent))));
    expect([error.code, await counts()]).toEqual(['UNSAFE_RETRY', [0, 0]]);
  });

  it("stores a function's latest bytes, though they are fewer", async () => {
    await db.fail('commitTransaction', TRANSIENT);
    await DB.transaction(({ attempt }) => files.upload('a', () => pieces(attempt === 1 ? 'longer' : 'new')));
    expect(await text(files.download('a'))).toBe('new');
  });

  it.each<[string, () => FileSource]>([
    ['bytes', () => bytes('abc')],
    ['a function', () => () => pieces('abc')],
    ['a stream made in the callback', () => Readable.from(pieces('a', 'bc'))],
  ])('stores %s once', async (_, source) => {
    await db.fail('commitTransaction', TRANSIENT);
    await DB.transaction(() => files.upload('a', source()));
    expect([await text(files.download('a')), await counts()]).toEqual(['abc', [1, 1]]);
  });

  const numbers = () => pieces(...Array.from({ length: 40 }, (_, index) => String(index).padEnd(200)));
  const same = (source: any) => source;
  describe.each(['insert', 'commitTransaction'])('after a failed %s', (command) => {
    it.each<[string, () => unknown, (source: any) => FileSource]>([
      ['a Node stream', () => Readable.from(numbers()), same],
      ['a web stream', () => Readable.toWeb(Readable.from(numbers())), same],
      ['a generator', numbers, same],
      ['a function that gives the same stream', numbers, (source) => () => source],
      ['a new stream around a spent generator', numbers, (source) => Readable.from(source)],
      [
        'a pipe from a spent stream',
        () => Readable.from(numbers()),
        (source) => source.pipe(new PassThrough({ highWaterMark: 1 })),
      ],
    ])('refuses %s, and names the function form', async (_, make, wrap) => {
      const source = make();
      await db.fail(command, TRANSIENT);
      const error = await failure(DB.transaction(() => files.upload('a', wrap(source), { chunkSizeBytes: 1 })));
      expect(error).toMatchObject({ code: 'UNSAFE_RETRY', message: expect.stringContaining('() => createReadStream') });
      expect(await counts()).toEqual([0, 0]);
    });
  });
});

describe('the size of a transaction', () => {
  it("is refused from the server's cache size, before any byte is sent", async () => {
    const { wiredTiger } = await db.raw.admin().serverStatus();
    const data = Buffer.allocUnsafe(Math.ceil(wiredTiger.cache['maximum bytes configured'] / 12) + 1);
    const error = await failure(DB.transaction(() => files.upload('a', data)));
    expect(error).toMatchObject({ code: 'TRANSACTION_TOO_LARGE', message: expect.stringContaining('Upload outside') });
    expect(db.sent()).not.toContain('insert');
  });

  it('counts all its files, and has no limit outside', async () => {
    const small = bucket('fs', { maxTransactionBytes: 5 });
    const work = async () => [await small.upload('a', bytes('abc')), await small.upload('b', pieces('abc'))];
    expect((await failure(DB.transaction(work))).code).toBe('TRANSACTION_TOO_LARGE');
    await work();
    expect(await counts()).toEqual([2, 2]);
  });

  it("is named when the server's own limit comes first", async () => {
    await db.fail('insert', 388);
    expect((await failure(DB.transaction(() => files.upload('a', bytes('a'))))).code).toBe('TRANSACTION_TOO_LARGE');
  });

  it('is named, and not retried for ever, when the server calls it a write conflict', async () => {
    const data = Buffer.alloc(26 * MIB);
    let attempts = 0;
    const work = async () => {
      attempts++;
      await db.failPoint({ skip: 11 }, { failCommands: ['insert'], ...TRANSIENT });
      await bucket('fs', { maxTransactionBytes: Infinity }).upload('a', data);
    };
    expect([(await failure(DB.transaction(work))).code, attempts]).toEqual(['TRANSACTION_TOO_LARGE', 2]);
  });
});
