import type { AnyClientBulkWriteModel, ClientSession, Db, Document } from 'mongodb';
import { z } from 'zod';
import type { ClientEntity, DatabaseEntity } from '../entities.js';
import { fail } from '../failure.js';
import { concerns, document, documents } from '../format.js';
import { AGGREGATE } from './collection.js';
import { type Actions, actionsOn, cursor, passed } from './define.js';

const onDatabase = actionsOn<DatabaseEntity>();
const onClient = actionsOn<ClientEntity>();

function native(
  { db, database, concerns }: DatabaseEntity,
  fn: (database: Db, session: ClientSession) => Promise<unknown>,
): Promise<unknown> {
  return db.native((session) => fn(db.client.db(database, concerns), session));
}

const collection = z.string();

export const DATABASE_ACTIONS: Actions<DatabaseEntity> = {
  // As in a driver, a raw command does not take the database's concerns.
  runCommand: onDatabase(
    { command: document, commandName: z.string(), readPreference: concerns.shape.readPreference },
    ({ db, database }, { command, commandName, ...options }) => {
      if (!(commandName in command)) fail(`the command has no field "${commandName}"`);
      return db.command({ [commandName]: command[commandName], ...command }, { ...options, database });
    },
  ),
  createCollection: onDatabase(
    { collection, ...passed('capped', 'size', 'max', 'validator', 'viewOn', 'pipeline') },
    (on, { collection, ...options }) =>
      native(on, async (db, session) => void (await db.createCollection(collection, { ...options, session }))),
  ),
  dropCollection: onDatabase({ collection }, (on, { collection }) =>
    native(on, async (db, session) => void (await db.dropCollection(collection, { session }))),
  ),
  listCollections: cursor(
    onDatabase({ filter: document.default({}), ...passed('batchSize') }, (on, { filter, ...options }) =>
      native(on, (db, session) => db.listCollections(filter, { ...options, session }).toArray()),
    ),
  ),
  aggregate: cursor(
    onDatabase({ pipeline: documents, ...AGGREGATE }, (on, { pipeline, ...options }) =>
      native(on, (db, session) => db.aggregate(pipeline, { ...options, session }).toArray()),
    ),
  ),
};

export const CLIENT_ACTIONS: Actions<ClientEntity> = {
  listDatabases: cursor(
    onClient(passed('filter'), async ({ db }, options) => {
      const reply = await db.command({ listDatabases: 1, ...options }, { database: 'admin' });
      return reply.databases as Document[];
    }),
  ),
  clientBulkWrite: onClient(
    {
      models: z.array(z.record(z.string(), document)),
      writeConcern: concerns.shape.writeConcern,
      ...passed('verboseResults', 'ordered', 'comment', 'let', 'bypassDocumentValidation'),
    },
    async ({ db }, { models, ...options }) => {
      const named = models.flatMap((model) => Object.entries(model).map(([name, fields]) => ({ name, ...fields })));
      const result = await db.native((session) =>
        db.client.bulkWrite(named as AnyClientBulkWriteModel<Document>[], { ...options, session }),
      );
      // Node's driver adds this to what the specification lists.
      for (const update of result.updateResults?.values() ?? []) Reflect.deleteProperty(update, 'didUpsert');
      // The verbose results are maps with numbers for keys.
      const plain = (value: unknown): unknown => (value instanceof Map ? Object.fromEntries(value) : value);
      return Object.fromEntries(Object.entries(result).map(([name, value]) => [name, plain(value)]));
    },
  ),
};
