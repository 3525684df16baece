import { tmpdir } from 'node:os';
import { inject } from 'vitest';
import { findBinary } from '../../src/testing/server/binary.js';
import { HOST, startMongod } from '../../src/testing/server/mongod.js';
import { Workspace } from '../../src/testing/server/workspace.js';

/** The replica set of this worker. No other test file uses it while this one runs, but earlier ones have. */
export function serverUri(): string {
  const worker = Number(process.env.VITEST_POOL_ID);
  const uri = inject('serverUris')[worker - 1];
  if (uri === undefined) throw new Error(`The global setup started no server for worker ${worker}.`);
  return uri;
}

/** Starts a mongod that is in no replica set, and so cannot run transactions. */
export async function startStandalone() {
  const binary = await findBinary();
  const workspace = new Workspace(tmpdir());
  const { port } = await startMongod(workspace, { binary, dbPath: workspace.folder, cacheSizeGB: 0.25 });
  return { uri: `mongodb://${HOST}:${port}/`, stop: () => workspace.close() };
}
