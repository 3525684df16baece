import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import fc from 'fast-check';
import { Binary, GridFSBucket, Long, ObjectId, UUID } from 'mongodb';
import { Database, DB, trusted } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { bucket, bytes, MIB, pieces, text, useFiles } from './support.js';

const { db, counts, files } = useFiles();
const CHUNK = 255 * 1024;

describe('the stored format', () => {
  it.each([0, 1, CHUNK, CHUNK + 1, 7 * MIB])('is shared with the driver at %i bytes', async (size) => {
    const data = randomBytes(size);
    const driver = new GridFSBucket(db.raw);
    await files.upload('ours', Readable.from([data]));
    await pipeline(Readable.from([data]), driver.openUploadStream('theirs'));
    expect((await buffer(driver.openDownloadStreamByName('ours'))).equals(data)).toBe(true);
    expect((await buffer(files.download('theirs'))).equals(data)).toBe(true);
  });

  it('has the standard fields and types, and no others', async () => {
    const id = await files.upload('a', bytes('12345'), { chunkSizeBytes: 4, metadata: { x: 1 } });
    const typed = { length: { $type: 'long' }, chunkSize: { $type: 'int' } };
    expect(await db.stored('fs.files', typed)).toEqual([
      { _id: id, length: 5, chunkSize: 4, uploadDate: expect.any(Date), filename: 'a', metadata: { x: 1 } },
    ]);
    expect(await db.stored('fs.chunks')).toEqual([
      { _id: expect.any(ObjectId), files_id: id, n: 0, data: new Binary(bytes('1234')) },
      { _id: expect.any(ObjectId), files_id: id, n: 1, data: new Binary(bytes('5')) },
    ]);
  });

  it("reads alike under a client's own decoding options", async () => {
    const options = { database: db.name, useBigInt64: true, promoteBuffers: true };
    const other = await Database.connect(serverUri(), options);
    const theirs = other.files();
    await theirs.upload('a', bytes('abc'));
    expect(await text(theirs.download('a'))).toBe('abc');
    expect(await theirs.find('a')).toMatchObject([{ length: 3 }]);
    await other.close();
  });

  it('follows within() to a tenant', async () => {
    const tenant = { database: `${db.name}_tenant` };
    await DB.within(tenant, () => files.upload('a', bytes('theirs')));
    expect(await counts()).toEqual([0, 0]);
    expect(await text(await DB.within(tenant, () => files.download('a')))).toBe('theirs');
  });
});

describe('download', () => {
  it('gives any range of any file, however its source was cut', async () => {
    const parts = fc.array(fc.uint8Array({ maxLength: 12 }), { maxLength: 5 });
    const property = fc.asyncProperty(
      parts,
      fc.integer({ min: 1, max: 9 }),
      fc.nat(),
      fc.nat(),
      async (cut, chunkSizeBytes, a, b) => {
        const data = Buffer.concat(cut);
        const [start, end] = [a % (data.length + 1), b % (data.length + 1)].sort((x, y) => x - y);
        const id = await files.upload('a', Readable.from(cut), { chunkSizeBytes });
        expect(await buffer(files.download(id, { start, end }))).toEqual(data.subarray(start, end));
        expect(await buffer(files.download(id, { start }))).toEqual(data.subarray(start));
      },
    );
    await fc.assert(property, { seed: 7, numRuns: 40 });
  });

  it('refuses a range that the file does not have', async () => {
    await files.upload('a', bytes('abc'));
    expect((await failure(text(files.download('a', { end: 4 })))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(text(files.download('a', { start: 4 })))).code).toBe('INVALID_ARGUMENT');
    expect(() => files.download('a', { start: 2, end: 1 })).toThrow(/end must be/);
  });

  const chunks = db.raw.collection('fs.chunks');
  const change = (n: number, $set: object) => () => chunks.updateOne({ n }, { $set });
  it.each<[string, (id: ObjectId) => Promise<unknown>]>([
    ['chunk 0 is missing', () => chunks.deleteMany({})],
    ['chunk 1 is missing', () => chunks.deleteOne({ n: 1 })],
    ['chunk 2 is missing', () => chunks.deleteOne({ n: 2 })],
    ['chunk 1 is missing', change(1, { n: 7 })],
    ['extra chunk', change(1, { n: -1 })],
    ['chunk 1 has 3 bytes instead of 4', change(1, { data: bytes('abc') })],
    ['chunk 2 has 3 bytes instead of 2', change(2, { data: bytes('abc') })],
    ['no binary data', change(0, { data: 'abcd' })],
    ['chunk 3 is extra', (id) => chunks.insertOne({ files_id: id, n: 3, data: bytes('x') })],
    ['chunkSize', () => db.raw.collection('fs.files').updateOne({}, { $set: { chunkSize: 0 } })],
  ])('reports damage: %s', async (fault, damage) => {
    await damage(await files.upload('a', bytes('0123456789'), { chunkSizeBytes: 4 }));
    const error = await failure(text(files.download('a')));
    expect(error).toMatchObject({ code: 'CORRUPT_FILE', message: expect.stringContaining(fault) });
  });

  it('accepts the empty chunk that some writers give an empty file', async () => {
    await chunks.insertOne({ files_id: await files.upload('a', bytes('')), n: 0, data: bytes('') });
    expect(await text(files.download('a'))).toBe('');
  });

  it('fetches no further than its reader, and frees its cursor when destroyed', async () => {
    await files.upload('a', Buffer.alloc(9 * MIB));
    db.sent();
    const stream = files.download('a');
    await once(stream, 'readable');
    await once(stream.destroy(), 'close');
    expect(db.sent()).toEqual(['find', 'find', 'killCursors']);
  });

  it('stops at a signal', async () => {
    await files.upload('a', bytes('abc'));
    expect((await failure(text(files.download('a', { signal: AbortSignal.abort() })))).name).toBe('AbortError');
  });
});

describe('revisions', () => {
  const versions = Array.from({ length: 12 }, (_, index) => String(index));
  const uploadAll = () => Promise.all(versions.map((version) => files.upload('a', bytes(version))));

  it.each([
    ['alone', uploadAll],
    ['in a transaction', () => DB.transaction(uploadAll)],
  ])('keep the order of concurrent calls %s, also for the driver', async (_, work) => {
    await work();
    const driver = new GridFSBucket(db.raw);
    for (const [revision, version] of versions.entries()) {
      expect(await text(driver.openDownloadStreamByName('a', { revision }))).toBe(version);
      expect(await text(files.download('a', { revision: revision - versions.length }))).toBe(version);
    }
    expect(new Set((await files.find('a')).map(({ uploadDate }) => +uploadDate)).size).toBe(versions.length);
  });

  it('come after one that a faster clock has dated', async () => {
    await files.upload('skew', bytes('old'));
    await db.raw.collection('fs.files').updateOne({}, { $set: { uploadDate: new Date(Date.now() + 60_000) } });
    await Promise.all(['x', 'y'].map((part) => DB.transaction(() => files.upload('skew', pieces(part)))));
    expect(await text(files.download('skew', { revision: 0 }))).toBe('old');
    expect(new Set((await files.find('skew')).map(({ uploadDate }) => +uploadDate)).size).toBe(3);
  });

  it('are found, renamed and deleted singly or together', async () => {
    const ids = await uploadAll();
    expect((await files.find('a')).map(({ _id }) => _id)).toEqual(ids);
    expect(await files.find('a', { revision: -2 })).toMatchObject([{ _id: ids[10] }]);
    expect(await files.rename('a', 'b', { revision: 0 })).toBe(1);
    expect(await files.delete('a', { revision: -1 })).toBe(1);
    expect(await files.rename('a', 'c')).toBe(10);
    expect(await text(files.download('c'))).toBe('10');
    expect(await files.delete('c')).toBe(10);
    expect(await counts()).toEqual([1, 1]);
    expect(await text(files.download('b'))).toBe('0');
  });
});

describe('naming a file', () => {
  it.each(['$filename', '鯊魚/🦈.jpg', '.*', 'a\0b', ''])('takes %j as text', async (name) => {
    await files.upload('other', bytes('other'));
    await files.rename(await files.upload('draft', bytes('mine')), name);
    expect(await text(files.download(name))).toBe('mine');
    expect(await files.delete(name)).toBe(1);
  });

  it.each([['a'], [0], [new UUID()], [Long.MAX_VALUE], [{ shop: 1 }]])('takes { id } for the id %o', async (id) => {
    await files.upload('a', bytes('by name'));
    expect(await files.upload('b', bytes('by id'), { id })).toBe(id);
    expect(await text(files.download({ id }))).toBe('by id');
    expect(await files.delete({ id })).toBe(1);
    expect(await counts()).toEqual([1, 1]);
  });

  it('is NOT_FOUND for a missing name, revision or id', async () => {
    const id = await files.upload('a', bytes('a'));
    for (const [file, options] of [['b'], ['a', { revision: 1 }], ['a', { revision: -2 }], [new ObjectId()]] as const) {
      expect((await failure(text(files.download(file, options)))).code).toBe('NOT_FOUND');
      expect((await failure(files.rename(file, 'c', options))).code).toBe('NOT_FOUND');
      expect((await failure(files.delete(file, options))).code).toBe('NOT_FOUND');
      expect(await files.find(file, options)).toEqual([]);
    }
    expect((await failure(files.delete(id.toHexString()))).message).toMatch(/A string is a filename/);
  });

  it('deletes the chunks of an id that has no file, and says that it has none', async () => {
    const id = await files.upload('a', bytes('a'));
    await db.raw.collection('fs.files').deleteMany({});
    expect((await failure(files.delete(id))).code).toBe('NOT_FOUND');
    expect(await counts()).toEqual([0, 0]);
  });

  it('never reads data as an operator, nor undefined as everything', async () => {
    await files.upload('a', bytes('a'), { metadata: { owner: 1 } });
    await files.upload('b', bytes('bb'), { metadata: { owner: 2 } });
    const operator: any = { $ne: null };
    expect((await failure(files.delete(operator))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(files.delete({ id: operator }))).code).toBe('NOT_FOUND');
    expect((await failure(files.find(undefined as any))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(files.find({ filename: undefined }))).code).toBe('INVALID_FILTER');
    expect((await failure(files.find(operator))).code).toBe('INVALID_FILTER');
    expect(await files.find({ filename: operator })).toEqual([]);
    expect(await files.find({ 'metadata.owner': 1 })).toMatchObject([{ filename: 'a' }]);
    expect(await files.find({ length: trusted({ $gt: 1 }) })).toMatchObject([{ filename: 'b' }]);
    expect(await files.find({}, { sort: { length: -1 }, limit: 1 })).toMatchObject([{ filename: 'b' }]);
    expect(await files.find()).toHaveLength(2);
  });

  it('refuses bad arguments before it sends anything', async () => {
    const cyclic: any = {};
    cyclic.self = cyclic;
    const options: any[] = [{ chunkSizeBytes: 0 }, { chunkSize: 4 }, { metadata: cyclic }, { id: [] }, { signal: 1 }];
    const calls = [
      ...options.map((bad) => files.upload('a', bytes('a'), bad)),
      files.upload('\ud83e', bytes('a')),
      files.upload('a', 'text' as any),
      files.delete(new ObjectId(), { revision: 0 }),
      files.delete('a', { revision: 0.5 }),
      files.rename('a', null as any),
    ];
    for (const error of await Promise.all(calls.map(failure))) expect(error.code).toBe('INVALID_ARGUMENT');
    const unacknowledged = bucket('fs', { writeConcern: { w: 0 } }).upload('a', bytes('a'));
    expect((await failure(unacknowledged)).code).toBe('UNACKNOWLEDGED_WRITE_CONCERN');
    expect(db.sent()).toEqual([]);
  });
});
