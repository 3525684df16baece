import type { DynamicModule, MiddlewareConsumer, NestModule, OnApplicationShutdown } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { adopt, type ConnectOptions, Database } from '../database/index.js';
import { type Connection, connectionSourceOf, ownConnection } from '../gateway/index.js';
import { invalidArgument } from '../query/index.js';
import { defaultConnection, modelsOf, register } from '../repository/index.js';
import { context } from '../transaction/index.js';
import { loadNest } from './nest.js';
import type { RootAsyncOptions, RootOptions } from './options.js';

const OPTIONS = Symbol('TacitModuleOptions');

/** An application's connection, from its start to its shutdown. */
class TacitRootModule implements NestModule, OnApplicationShutdown {
  readonly #db: Database;
  readonly #options: RootOptions;
  readonly #modules: ModulesContainer;

  constructor(db: Database, options: RootOptions, modules: ModulesContainer) {
    this.#db = db;
    this.#options = options;
    this.#modules = modules;
  }

  /** Where `DB` is another connection, as with a second application, requests must be led to this one. */
  configure(consumer: MiddlewareConsumer): void {
    if (this.#isDefault) return;
    const db = this.#db;
    const enter = (_request: unknown, _response: unknown, next: (error?: unknown) => void): void => {
      if (context.current.overrides?.connection !== undefined) next();
      else db.within({ connection: db }, () => next()).catch(next);
    };
    consumer.apply(enter).forRoutes('{*path}');
  }

  /** And so must the `@Transactional` methods that are called from outside a request. */
  onModuleInit(): void {
    if (this.#isDefault) return;
    for (const { providers, controllers } of this.#modules.values()) {
      for (const { instance } of [...providers.values(), ...controllers.values()]) {
        if (typeof instance === 'object' && instance !== null) adopt(instance, this.#db);
      }
    }
  }

  /** Nest calls this hook once the server has drained, and calls a global module's last. */
  async onApplicationShutdown(): Promise<void> {
    await this.#db.close({ timeoutMS: this.#options.closeTimeoutMS });
  }

  get #isDefault(): boolean {
    return defaultConnection() === ownConnection(connectionSourceOf(this.#db));
  }
}

export function rootModule({ imports = [], inject = [], useFactory }: RootAsyncOptions): DynamicModule {
  const { Dependencies, Module } = loadNest('@nestjs/common');
  const { ModulesContainer } = loadNest('@nestjs/core');
  Module({})(TacitRootModule);
  Dependencies(Database, OPTIONS, ModulesContainer)(TacitRootModule);
  return {
    module: TacitRootModule,
    global: true,
    imports,
    providers: [
      { provide: OPTIONS, inject, useFactory },
      { provide: Database, inject: [OPTIONS, ModulesContainer], useFactory: connect },
    ],
    exports: [Database],
  };
}

async function connect(options: RootOptions, modules: ModulesContainer): Promise<Database> {
  if ([...modules.values()].filter(({ metatype }) => metatype === TacitRootModule).length > 1) {
    throw invalidArgument(
      'This application calls TacitModule.forRoot twice. Call it once, in the root module, and provide a second ' +
        'connection under a token of your own with Database.connect().',
    );
  }
  if (typeof options !== 'object' || options === null) {
    throw invalidArgument('The options of TacitModule must be an object, such as { uri }.');
  }
  const { uri, client, closeTimeoutMS = 0, ...connectOptions } = options;
  if (uri !== undefined && client !== undefined)
    throw invalidArgument('TacitModule takes a uri or a client. Leave one out.');
  if (typeof closeTimeoutMS !== 'number' || !(closeTimeoutMS >= 0)) {
    throw invalidArgument('The option closeTimeoutMS must be a number of milliseconds, 0 or more.');
  }
  const ambient = (context.current.overrides?.connection as Connection | undefined) ?? defaultConnection();
  const db = await (ambient?.isForTest === true && ambient.client !== client
    ? connectToTest(ambient, connectOptions)
    : Database.connect(client ?? uri ?? process.env.MONGODB_URI ?? '', connectOptions));
  const connection = ownConnection(connectionSourceOf(db));
  if (defaultConnection() === undefined) register(connection, modelsOf(connection), true);
  return db;
}

/** An application that is made in a test uses the test's client and database, whatever server its options name. */
async function connectToTest(test: Connection, options: ConnectOptions): Promise<Database> {
  const {
    models,
    sync,
    strictUpdates = test.strictUpdates,
    transaction = test.defaults,
    onError = test.onError,
  } = options;
  const database = test.home.db.databaseName;
  const db = await Database.connect(test.client, { database, models, sync, strictUpdates, transaction, onError });
  ownConnection(connectionSourceOf(db)).strictMode = test.strictMode;
  return db;
}
