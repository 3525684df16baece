import { checkTenant, type Overrides } from '../context/index.js';
import { checkFunction, checkOptionNames } from '../errors/index.js';
import {
  type ConnectionSource,
  connectionSourceOf,
  checkDatabaseName,
  concernsOf,
  ownConnection,
  databaseRefOf,
  type WithinOptions,
} from '../gateway/index.js';
import { defaultConnection } from '../repository/index.js';
import { trackCall, context } from '../transaction/index.js';
import { isSynced, syncModels } from './index-sync.js';

const OPTION_NAMES = new Set(['tenant', 'database', 'connection', 'readConcern', 'readPreference', 'writeConcern']);

function merge(connectionSource: ConnectionSource, options: WithinOptions, outer: Overrides | undefined): Overrides {
  // `database: undefined` is refused, since a tenant that is missing must not fall through to the default database.
  const database = 'database' in options ? checkDatabaseName(options.database) : outer?.database;
  const named = 'connection' in options ? ownConnection(connectionSourceOf(options.connection!)) : undefined;
  const own = typeof connectionSource === 'function' ? defaultConnection() : connectionSource;
  const follows = typeof connectionSource === 'function' || outer?.through.includes(connectionSource) === true;
  // Called on a Database that an outer `within` does not reach, it brings the scope back to that one.
  const inherited = follows || outer?.connection === undefined ? outer?.connection : connectionSource;
  const through = new Set([...(outer?.through ?? []), own, named]);
  return {
    connection: named ?? inherited,
    database,
    tenant: 'tenant' in options ? checkTenant(options.tenant) : outer?.tenant,
    concerns: concernsOf(options, outer?.concerns),
    through: [...through].filter((connection) => connection !== undefined),
  };
}

export async function within<Result>(
  connectionSource: ConnectionSource,
  options: WithinOptions,
  fn: () => Result | Promise<Result>,
): Promise<Result> {
  checkOptionNames('within', options, OPTION_NAMES);
  checkFunction('within', fn);
  const ambient = context.current;
  return await context.run({ ...ambient, overrides: merge(connectionSource, options, ambient.overrides) }, () => {
    const databaseRef = databaseRefOf(connectionSource);
    if (isSynced(databaseRef)) return fn();
    return trackCall(() => syncModels(databaseRef)).then(() => fn());
  });
}
