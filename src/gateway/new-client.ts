import { arch, platform, release, type } from 'node:os';
import { MongoClient, type MongoClientOptions } from 'mongodb';
import { isDriverError } from '../errors/index.js';

/** Recent drivers load node:os with `import()`, which Jest does not have, unless handed it. Older ones refuse the option. */
export function newClient(uri: string, options: MongoClientOptions): MongoClient {
  try {
    return new MongoClient(uri, { runtimeAdapters: { os: { arch, platform, release, type } }, ...options });
  } catch (error) {
    if (isDriverError(error, 'MongoParseError') && /runtimeAdapters/i.test(error.message))
      return new MongoClient(uri, options);
    throw error;
  }
}
