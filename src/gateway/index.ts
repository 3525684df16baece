export { notInTransaction, refuseSessionOption } from './call-options.js';
export { decodeResumeToken, encodeResumeToken } from './change-stream/token.js';
export { ChangeFeed } from './change-stream/feed.js';
export {
  type Batcher,
  type CollectionTarget,
  type Command,
  documentKey,
  idKey,
  knownId,
  type Target,
  type ErrorFieldNames,
} from './command.js';
export {
  checkCollectionName,
  checkDatabaseName,
  closedConnection,
  Connection,
  type DatabaseRef,
} from './connection.js';
export { firstMatch } from './first-match.js';
export * as crud from './crud.js';
export { type CommandOptions, runCommand, runNative } from './raw/escape-hatches.js';
export { dropCount, noteDrop } from './drops.js';
export { awaitLeftOpen } from './left-open.js';
export { awaitBuilds, confirmBuilt, createIndexes, listIndexes } from './index-commands.js';
export { compareIndexes, type IndexComparison, indexSpec, type IndexSpec, type ListedIndex } from './indexes.js';
export { explainWait } from './long-wait.js';
export { newClient } from './new-client.js';
export { aggregateCommand, checkPipeline } from './pipeline.js';
export {
  type ConnectionSource,
  connectionSourceOf,
  concernsOf,
  type Connected,
  ownConnection,
  databaseRefOf,
  setConnectionSource,
  type WithinOptions,
} from './placement.js';
export { RawCollection, type RawCollectionOptions } from './raw/raw-collection.js';
export type { RawCursor, RawFindCursor } from './raw/raw-cursor.js';
export { isReady, type RequiredIndexes, makeReady, type IndexRequirement } from './readiness.js';
export { assertWritable, scopeFor, keyIfTracked, send } from './send.js';
export { translate, writeErrorsOf } from './server-errors.js';
export { type CursorCommand, Stream } from './stream.js';
export { keepingUpsertedIds } from './upserted-ids.js';
