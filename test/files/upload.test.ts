import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { ObjectId } from 'mongodb';
import { Database, DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import type { FileSource } from '../../src/files/index.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { bucket, bytes, MIB, pieces, text, useFiles } from './support.js';

const { db, counts, files } = useFiles();

/** An upload that has stored 1,000 chunks, and waits for more. */
async function stalled(target = files, options = {}) {
  const source = new PassThrough();
  const wrote = signal<number>();
  const done = target.upload('a', source, { chunkSizeBytes: 1, onProgress: wrote.fire, ...options });
  source.write(Buffer.alloc(1000));
  await wrote.fired;
  return { source, done };
}

describe('sources', () => {
  it.each<[string, () => FileSource]>([
    ['a view', () => new DataView(new TextEncoder().encode('xabcx').buffer, 1, 3)],
    ['an ArrayBuffer', () => new Uint8Array([97, 98, 99]).buffer],
    ['a Blob', () => new Blob(['abc'])],
    ['a web stream', () => new Blob(['abc']).stream()],
    ['a generator', () => pieces('a', '', 'bc')],
    ['an async function', () => () => Promise.resolve(Readable.from(pieces('abc')))],
  ])('include %s', async (_, source) => {
    expect(await text(files.download(await files.upload('a', source())))).toBe('abc');
  });

  it('may use their buffer again', async () => {
    const shared = Buffer.alloc(MIB);
    async function* source() {
      for (let fill = 0; fill < 9; fill++) yield await Promise.resolve(shared.fill(fill));
    }
    const progress: number[] = [];
    await files.upload('a', source(), { chunkSizeBytes: MIB, onProgress: (written) => progress.push(written / MIB) });
    const expected = Buffer.concat(Array.from({ length: 9 }, (_, fill) => Buffer.alloc(MIB, fill)));
    expect((await buffer(files.download('a'))).equals(expected)).toBe(true);
    expect(progress).toEqual([2, 4, 6, 8, 9]);
  });

  it('lose nothing to a listener that has set them flowing', async () => {
    let seen = '';
    const source = Readable.from(pieces('a', 'b')).on('data', (piece: Buffer) => (seen += piece.toString()));
    const fresh = bucket('flowing');
    await fresh.upload('a', source);
    expect([await text(fresh.download('a')), seen]).toEqual(['ab', 'ab']);
  });

  it('may fail before they are read', async () => {
    const missing = createReadStream(new URL('no-such-file', import.meta.url));
    expect((await failure(bucket('early').upload('a', missing))).code).toBe('ENOENT');
  });

  it('must give bytes, and be unread', async () => {
    expect((await failure(files.upload('a', Readable.from(['text'])))).message).toMatch(/a string instead of bytes/);
    for (const source of [Readable.from(pieces('a')), new Blob(['a']).stream()]) {
      await buffer(source as Readable);
      expect((await failure(files.upload('a', source))).message).toMatch(/has been read from/);
    }
    expect(await counts()).toEqual([0, 0]);
  });
});

describe('a failed upload outside a transaction leaves nothing', () => {
  const reason = new Error('stop');

  it('when its source fails, or ends early', async () => {
    const [failing, cut] = [await stalled(), await stalled()];
    failing.source.destroy(reason);
    expect(await failure(failing.done)).toBe(reason);
    cut.source.destroy();
    expect((await failure(cut.done)).code).toBe('ERR_STREAM_PREMATURE_CLOSE');
    expect(await counts()).toEqual([0, 0]);
  });

  it('when it is cancelled while its source is silent', async () => {
    const controller = new AbortController();
    const { source, done } = await stalled(files, { signal: controller.signal, id: 'mine' });
    controller.abort(reason);
    expect(await failure(done)).toBe(reason);
    expect([await counts(), source.destroyed]).toEqual([[0, 0], true]);
  });

  it('when onProgress throws', async () => {
    expect(await failure(files.upload('a', bytes('a'), { onProgress: () => Promise.reject(reason) }))).toBe(reason);
    expect(await counts()).toEqual([0, 0]);
  });

  it.each([0, 1])('when insert %i is applied but not confirmed', async (skip) => {
    await files.createIndexes();
    const writeConcernError = { code: 64, errmsg: 'waiting for replication timed out' };
    await db.failPoint({ skip }, { failCommands: ['insert', 'delete'], writeConcernError });
    expect((await failure(files.upload('a', bytes('a')))).code).toBe(64);
    expect([await counts(), db.reported]).toEqual([[0, 0], []]);
  });

  it('when its connection is closed', async () => {
    const other = await Database.connect(serverUri(), { database: db.name });
    const outcome = failure((await stalled(other.files())).done);
    await other.close({ timeoutMS: 20 });
    expect([(await outcome).code, await counts()]).toEqual(['NOT_CONNECTED', [0, 0]]);
  });

  it('and spares the file, or the upload, that has its id', async () => {
    const { source, done } = await stalled(files, { id: 1 });
    expect((await failure(files.upload('b', bytes('b'), { id: 1 }))).code).toBe('DUPLICATE_KEY');
    source.end();
    await done;
    expect((await failure(files.upload('b', bytes('b'), { id: 1 }))).code).toBe('DUPLICATE_KEY');
    expect(await buffer(files.download({ id: 1 }))).toEqual(Buffer.alloc(1000));
  });

  it('or reports what it could not remove', async () => {
    const { source, done } = await stalled();
    await db.fail('delete', 8, 2);
    source.destroy(reason);
    expect(await failure(done)).toBe(reason);
    expect(db.reported).toMatchObject([{ message: expect.stringContaining('sweep()') }]);
    expect(await files.sweep({ olderThanMS: 0 })).toBe(1000);
  });
});

describe('sweep', () => {
  it('removes only chunks that have no file and have long been quiet', async () => {
    const hoursAgo = (hours: number) => ObjectId.createFromTime(Math.floor(Date.now() / 1000) - hours * 3600);
    await files.upload('kept', bytes(''), { id: 'kept' });
    await db.raw.collection('fs.chunks').insertMany([
      { _id: hoursAgo(50), files_id: 'kept', n: 0 },
      { _id: hoursAgo(49), files_id: 'crashed', n: 0 },
      { _id: hoursAgo(48), files_id: 'crashed', n: 1 },
      { _id: hoursAgo(47), files_id: 'slow', n: 0 },
      { _id: hoursAgo(1), files_id: 'slow', n: 1 },
    ]);
    expect(await files.sweep()).toBe(2);
    expect((await db.stored('fs.chunks')).map((chunk) => chunk.files_id)).toEqual(['kept', 'slow', 'slow']);
    expect(await files.find()).toHaveLength(1);
  });

  it("spares this process's uploads at any age", async () => {
    const { source, done } = await stalled();
    expect(await files.sweep({ olderThanMS: 0 })).toBe(0);
    source.end();
    expect(await buffer(files.download(await done))).toHaveLength(1000);
  });

  it('makes an upload fail if it loses a chunk, instead of storing a file with holes', async () => {
    const { source, done } = await stalled();
    await db.raw.collection('fs.chunks').deleteOne({ n: 999 });
    source.end('more');
    expect([(await failure(done)).code, await counts()]).toEqual(['CORRUPT_FILE', [0, 0]]);
  });

  it('spares a file that is stored after the sweep has found its chunks', async () => {
    await db.raw.collection('fs.chunks').insertOne({ files_id: 1, n: 0, data: bytes('a') });
    const session = db.client.startSession();
    session.startTransaction();
    await db.raw.collection<any>('fs.files').insertOne({ _id: 1, length: 1, chunkSize: 1 }, { session });
    const conflict = once(DB.client, 'commandFailed');
    const sweeping = files.sweep({ olderThanMS: 0 });
    await conflict;
    await session.commitTransaction();
    await session.endSession();
    expect([await sweeping, await text(files.download({ id: 1 }))]).toEqual([0, 'a']);
  });

  it('is refused in a transaction', async () => {
    expect((await failure(DB.transaction(() => files.sweep()))).code).toBe('NOT_ALLOWED_IN_TRANSACTION');
  });
});
