export { Bucket } from './bucket.js';
export type {
  BucketOptions,
  DownloadOptions,
  FileSelector,
  FileSource,
  FindFilesOptions,
  RevisionOptions,
  StoredFile,
  SweepOptions,
  UploadOptions,
} from './types.js';
