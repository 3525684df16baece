import { statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import type { TestProject } from 'vitest/node';
import { findBinary } from '../../src/testing/server/binary.js';
import { startTunedServer } from '../../src/testing/server/start-server.js';

declare module 'vitest' {
  interface ProvidedContext {
    serverUris: string[];
  }
}

/** Memory makes creating collections much quicker, but a container's /dev/shm is often too small for a journal. */
function tempRoot() {
  try {
    const { bavail, bsize } = statfsSync('/dev/shm');
    return bavail * bsize > 4 * 2 ** 30 ? '/dev/shm' : tmpdir();
  } catch {
    return tmpdir();
  }
}

/** A fail point acts on a whole server, so each worker gets a server of its own. */
export default async function setup(project: TestProject) {
  if (process.env.MONGODB_URI) return project.provide('serverUris', [process.env.MONGODB_URI]);

  const { config, state } = project.vitest;
  const files = config.watch ? Infinity : state.getPaths().length;
  const workers = Math.min(project.config.maxWorkers, files);
  await findBinary(); // One download, not one for each server.
  const tuning = { tempRoot: tempRoot(), cacheSizeGB: 0.5 };
  const servers = await Promise.all(Array.from({ length: workers }, () => startTunedServer({}, tuning)));
  const uris = servers.map((server) => server.uri);
  project.provide('serverUris', uris);
  return () => Promise.all(servers.map((server) => server.stop()));
}
