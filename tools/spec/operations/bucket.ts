import { buffer } from 'node:stream/consumers';
import type { Database } from 'tacit-odm';
import { z } from 'zod';
import type { BucketEntity } from '../entities.js';
import { anyValue as id, document } from '../format.js';
import { bytesOf } from '../values.js';
import { type Actions, actionsOn } from './define.js';

const action = actionsOn<BucketEntity>();

function use(
  { db, database, name, chunkSizeBytes, concerns }: BucketEntity,
  fn: (bucket: ReturnType<Database['files']>) => Promise<unknown>,
): Promise<unknown> {
  return db.within({ database }, () => fn(db.files(name, { chunkSizeBytes, ...concerns })));
}

const filename = z.string();
const UPLOAD = {
  filename,
  source: z
    .strictObject({ $$hexBytes: z.string() })
    .transform(({ $$hexBytes }) => bytesOf($$hexBytes))
    .pipe(z.custom<Buffer>((bytes) => bytes !== undefined, 'expected pairs of hexadecimal digits')),
  chunkSizeBytes: z.number().optional(),
  metadata: document.optional(),
  // Tacit never stores an MD5.
  disableMD5: z.literal(true).optional(),
};

export const BUCKET_ACTIONS: Actions<BucketEntity> = {
  upload: action(UPLOAD, (on, { filename, source, disableMD5, ...options }) =>
    use(on, (bucket) => bucket.upload(filename, source, options)),
  ),
  uploadWithId: action({ id, ...UPLOAD }, (on, { filename, source, disableMD5, ...options }) =>
    use(on, (bucket) => bucket.upload(filename, source, options)),
  ),
  download: action({ id }, (on, { id }) => use(on, (bucket) => buffer(bucket.download({ id })))),
  downloadByName: action({ filename, revision: z.number().optional() }, (on, { filename, ...options }) =>
    use(on, (bucket) => buffer(bucket.download(filename, options))),
  ),
  delete: action({ id }, (on, { id }) => use(on, (bucket) => bucket.delete({ id }))),
  deleteByName: action({ filename }, (on, { filename }) => use(on, (bucket) => bucket.delete(filename))),
  rename: action({ id, newFilename: filename }, (on, { id, newFilename }) =>
    use(on, (bucket) => bucket.rename({ id }, newFilename)),
  ),
  renameByName: action({ filename, newFilename: filename }, (on, { filename, newFilename }) =>
    use(on, (bucket) => bucket.rename(filename, newFilename)),
  ),
};
