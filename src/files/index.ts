export { Bucket } from './bucket.js';
export type { BucketOptions, DownloadOptions, FileSelector, FileSource, StoredFile, UploadOptions } from './types.js';
