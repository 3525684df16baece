export { assertCount, assertExists, assertMissing, type AssertOptions } from './kit/assertions.js';
export type { WaitForOutboxOptions } from './kit/outbox.js';
export {
  createTestDatabase,
  type TestDatabase,
  type TestDatabaseOptions,
  withTestDatabase,
} from './kit/test-database.js';
export { startServer, type Server, type ServerOptions } from './server/start-server.js';
