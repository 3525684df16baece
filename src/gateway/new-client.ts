import { arch, platform, release, type } from 'node:os';
import { MongoClient, type MongoClientOptions, MongoParseError } from 'mongodb';

/** Recent drivers load node:os with `import()`, which Jest does not have, unless handed it. Older ones refuse the option. */
export function newClient(uri: string, options: MongoClientOptions): MongoClient {
  try {
    return new MongoClient(uri, { runtimeAdapters: { os: { arch, platform, release, type } }, ...options });
  } catch (error) {
    if (error instanceof MongoParseError && /runtimeAdapters/i.test(error.message))
      return new MongoClient(uri, options);
    throw error;
  }
}
