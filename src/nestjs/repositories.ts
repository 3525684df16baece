import type { FactoryProvider } from '@nestjs/common';
import { Database } from '../database/index.js';
import { TacitError } from '../errors/index.js';
import { connectionSourceOf, ownConnection } from '../gateway/index.js';
import { modelsOf, ModelTarget, register, Repository } from '../repository/index.js';
import { type Class, schemaOf } from '../schema/index.js';
import { loadNest } from './nest.js';

const tokens = new WeakMap<Class, symbol>();

/** The token of a model's repository, for `app.get`, a factory's `inject` or `overrideProvider`. */
export function repositoryToken(model: Class): symbol {
  if (typeof model !== 'function') {
    throw new TacitError(
      'INVALID_ARGUMENT',
      `A repository needs a model class, and got ${typeof model}. If that is an import, look for a cycle of imports.`,
    );
  }
  if (model.prototype instanceof Repository) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      `${model.name} is a repository, not a model. List it in the module's providers, and inject it by its class.`,
    );
  }
  // A symbol for each class, since two models may have one name.
  if (!tokens.has(model)) tokens.set(model, Symbol(`Repository<${model.name}>`));
  return tokens.get(model) as symbol;
}

/**
 * Injects the repository of a model that the module lists in `TacitModule.forFeature`.
 *
 * @example
 * ```ts
 * import { InjectRepository } from 'tacit-odm/nestjs';
 *
 * class Bank {
 *   constructor(@InjectRepository(Account) readonly accounts: Repository<Account>) {}
 * }
 * ```
 */
export function InjectRepository(model: Class): PropertyDecorator & ParameterDecorator {
  return loadNest('@nestjs/common').Inject(repositoryToken(model));
}

export function repositoryProvider(model: Class): FactoryProvider {
  return { provide: repositoryToken(model), inject: [Database], useFactory: (db: Database) => addModel(db, model) };
}

/** Treats `model` as if `connect` had been given it. */
async function addModel(db: Database, model: Class): Promise<Repository<object>> {
  const connection = ownConnection(connectionSourceOf(db));
  const schema = schemaOf(model);
  register(connection, [...new Set([...modelsOf(connection), schema])], false);
  await new ModelTarget(schema, connection.home).ready();
  return db.repository(model);
}
