import type { Overrides } from '../context/index.js';
import { checkFunction, checkOptionNames } from '../errors/index.js';
import {
  type Anchor,
  anchorOf,
  checkDatabaseName,
  concernsOf,
  ownConnection,
  placeOf,
  type WithinOptions,
} from '../gateway/index.js';
import { defaultConnection } from '../repository/index.js';
import { call, context } from '../transaction/index.js';
import { isSynced, syncModels } from './index-sync.js';

const OPTION_NAMES = new Set(['database', 'connection', 'readConcern', 'readPreference', 'writeConcern']);

function merge(anchor: Anchor, options: WithinOptions, outer: Overrides | undefined): Overrides {
  // `database: undefined` is refused, since a tenant that is missing must not fall through to the default database.
  const database = 'database' in options ? checkDatabaseName(options.database) : outer?.database;
  const named = 'connection' in options ? ownConnection(anchorOf(options.connection!)) : undefined;
  const own = typeof anchor === 'function' ? defaultConnection() : anchor;
  const follows = typeof anchor === 'function' || outer?.through.includes(anchor) === true;
  // Called on a Database that an outer `within` does not reach, it brings the scope back to that one.
  const inherited = follows || outer?.connection === undefined ? outer?.connection : anchor;
  const through = new Set([...(outer?.through ?? []), own, named]);
  return {
    connection: named ?? inherited,
    database,
    concerns: concernsOf(options, outer?.concerns),
    through: [...through].filter((connection) => connection !== undefined),
  };
}

export async function within<Result>(
  anchor: Anchor,
  options: WithinOptions,
  fn: () => Result | Promise<Result>,
): Promise<Result> {
  checkOptionNames('within', options, OPTION_NAMES);
  checkFunction('within', fn);
  const scope = context.current;
  return await context.run({ ...scope, overrides: merge(anchor, options, scope.overrides) }, () => {
    const place = placeOf(anchor);
    if (isSynced(place)) return fn();
    return call(() => syncModels(place)).then(() => fn());
  });
}
