import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { crc32 } from 'node:zlib';
import { type Db, GridFSBucket } from 'mongodb';
import { tacit } from '../libraries/tacit-models.js';
import { SAMPLES, sized } from '../scale.js';
import { atMost, type Finding, medians, megabytes, milliseconds, time } from './probe.js';

const PIECE = 64 * 1024;
const MEMORY_LIMIT = 200e6;

/** Pieces of the size in which Node reads a file. */
function source(bytes: Buffer, times = 1): Readable {
  function* pieces(): Generator<Buffer> {
    for (let pass = 0; pass < times; pass++) {
      for (let at = 0; at < bytes.length; at += PIECE) yield Buffer.from(bytes.subarray(at, at + PIECE));
    }
  }
  return Readable.from(pieces(), { objectMode: false });
}

async function checksum(stream: AsyncIterable<Buffer>): Promise<number> {
  let value = 0;
  for await (const piece of stream) value = crc32(piece, value);
  return value;
}

export async function files(db: Db): Promise<Finding[]> {
  const bytes = randomBytes(sized(50e6, 1e6));
  const theirs = new GridFSBucket(db, { bucketName: 'theirs' });
  const ours = tacit.DB.files('ours');
  const uploading = (bucket: string, upload: () => Promise<unknown>) => async () => {
    for (const part of ['files', 'chunks']) await db.collection(`${bucket}.${part}`).deleteMany({});
    return await time(upload);
  };
  const downloading = (download: () => Readable) => () =>
    time(async () => assert.equal(await checksum(download()), expected));
  const expected = crc32(bytes);

  const uploads = await medians(SAMPLES, [
    uploading('theirs', () => pipeline(source(bytes), theirs.openUploadStream('file'))),
    uploading('ours', () => ours.upload('file', source(bytes))),
  ]);
  const downloads = await medians(sized(11, 1), [
    downloading(() => theirs.openDownloadStreamByName('file')),
    downloading(() => ours.download('file')),
  ]);
  const finding = (name: string, [driver = NaN, own = NaN]: number[]): Finding =>
    atMost(
      `${name} of 50 MB, to the driver's GridFSBucket`,
      own / driver,
      1.1,
      `${milliseconds(own)} to ${milliseconds(driver)}`,
    );
  return [finding('Upload', uploads), finding('Download', downloads)];
}

export async function gigabyte(db: Db): Promise<Finding[]> {
  const bytes = randomBytes(1e6);
  const times = sized(1_000, 2);
  const expected = await checksum(source(bytes, times));
  const bucket = tacit.DB.files('gigabyte');
  globalThis.gc?.();
  const before = process.memoryUsage.rss();
  await bucket.upload('file', source(bytes, times));
  assert.equal(await checksum(bucket.download('file')), expected);
  // The kernel's high-water mark misses no peak.
  const added = process.resourceUsage().maxRSS * 1024 - before;
  for (const part of ['files', 'chunks']) await db.collection(`gigabyte.${part}`).drop();
  return [
    {
      name: 'Peak memory added by streaming 1 GB up and down',
      measured: megabytes(added),
      target: '< 200 MB',
      isMet: added < MEMORY_LIMIT,
    },
  ];
}
