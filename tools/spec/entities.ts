import { MongoClient, type MongoClientOptions } from 'mongodb';
import { Database } from 'tacit-odm';
import { z } from 'zod';
import { EventLog } from './events.js';
import { fail, lookUp } from './failure.js';
import { type Concerns, concerns, document, parse, transactionOptions } from './format.js';
import type { References } from './match.js';
import { SessionEntity } from './session-entity.js';
import { asBson, type Fields } from './values.js';

export interface ClientEntity {
  readonly kind: 'client';
  readonly db: Database;
  readonly events: EventLog;
}

export interface DatabaseEntity {
  readonly kind: 'database';
  readonly db: Database;
  readonly database: string;
  readonly concerns: Concerns;
}

export interface CollectionEntity extends Omit<DatabaseEntity, 'kind'> {
  readonly kind: 'collection';
  readonly name: string;
}

export interface BucketEntity extends Omit<DatabaseEntity, 'kind'> {
  readonly kind: 'bucket';
  readonly name: string | undefined;
  readonly chunkSizeBytes: number | undefined;
}

interface ResultEntity {
  readonly kind: 'result';
  readonly value: unknown;
}

export type Entity = ClientEntity | DatabaseEntity | CollectionEntity | BucketEntity | SessionEntity | ResultEntity;

const id = z.string();
const names = z.array(z.string()).default([]);
const CLIENT = z.strictObject({
  id,
  uriOptions: document.default({}),
  useMultipleMongoses: z.boolean().optional(),
  observeEvents: names,
  ignoreCommandMonitoringEvents: names,
  observeSensitiveCommands: z.boolean().default(false),
  serverApi: document.optional(),
});
const DATABASE = z.strictObject({ id, client: id, databaseName: id, databaseOptions: concerns.optional() });
const COLLECTION = z.strictObject({ id, database: id, collectionName: id, collectionOptions: concerns.optional() });
const BUCKET = z.strictObject({
  id,
  database: id,
  bucketOptions: concerns.extend({ bucketName: id, chunkSizeBytes: z.number() }).partial().default({}),
});
const SESSION = z.strictObject({
  id,
  client: id,
  sessionOptions: z
    .strictObject({
      causalConsistency: z.boolean(),
      snapshot: z.boolean(),
      defaultTransactionOptions: transactionOptions,
    })
    .partial()
    .default({}),
});

/** After a fail point has dropped a connection, the driver would wait half a second to look at the server again. */
const QUICK_RECOVERY = { heartbeatFrequencyMS: 500, minHeartbeatFrequencyMS: 5 };

/** The driver connects only once a server suits its read preference, and a set of one has no secondary. */
async function connect(client: MongoClient): Promise<Database> {
  const { readPreference } = client;
  const { mode } = readPreference;
  if (mode === 'secondary') readPreference.mode = 'secondaryPreferred';
  await client.connect();
  readPreference.mode = mode;
  return await Database.connect(client);
}

/** The named objects of one test. */
export class Entities implements References {
  readonly #uri: string;
  readonly #entities = new Map<string, Entity>();
  readonly #clients: MongoClient[] = [];

  constructor(uri: string) {
    this.#uri = uri;
  }

  find(name: string): Entity {
    return this.#entities.get(name) ?? fail(`there is no entity "${name}"`);
  }

  get<Kind extends Entity['kind']>(name: string, kind: Kind): Extract<Entity, { kind: Kind }> {
    const entity = this.find(name);
    return entity.kind === kind ? (entity as Extract<Entity, { kind: Kind }>) : fail(`"${name}" is no ${kind}`);
  }

  all<Kind extends Entity['kind']>(kind: Kind): Extract<Entity, { kind: Kind }>[] {
    return [...this.#entities].filter(([, entity]) => entity.kind === kind).map(([name]) => this.get(name, kind));
  }

  saved(name: string): unknown {
    return this.get(name, 'result').value;
  }

  lsid(name: string): unknown {
    return this.get(name, 'session').lsid;
  }

  save(name: string, value: unknown): void {
    this.#add(name, { kind: 'result', value: asBson(value) });
  }

  async create(definitions: readonly Fields[]): Promise<void> {
    for (const [kind, definition] of definitions.flatMap((entry) => Object.entries(entry))) {
      const entity = await lookUp(this.#makers, kind, 'kind of entity')(definition);
      this.#add((definition as { id: string }).id, entity);
    }
  }

  /** Closing a `Database` ends its sessions, and rolls back what is open on them. */
  async close(): Promise<void> {
    await Promise.all(this.all('client').map(({ db }) => db.close({ timeoutMS: 0 })));
    await Promise.all(this.#clients.map((client) => client.close()));
  }

  #add(name: string, entity: Entity): void {
    if (this.#entities.has(name)) fail(`there is already an entity "${name}"`);
    this.#entities.set(name, entity);
  }

  readonly #makers: Record<string, (definition: unknown) => Entity | Promise<Entity>> = {
    client: async (definition) => {
      const { uriOptions, serverApi, ...observation } = parse(CLIENT, definition, 'client');
      const recovery = 'heartbeatFrequencyMS' in uriOptions ? {} : QUICK_RECOVERY;
      const options = { ...recovery, ...uriOptions, ...(serverApi && { serverApi }), monitorCommands: true };
      const client = new MongoClient(this.#uri, options as MongoClientOptions);
      this.#clients.push(client);
      const db = await connect(client);
      return { kind: 'client', db, events: new EventLog(client, observation) };
    },
    database: (definition) => {
      const { client, databaseName, databaseOptions = {} } = parse(DATABASE, definition, 'database');
      return { kind: 'database', db: this.get(client, 'client').db, database: databaseName, concerns: databaseOptions };
    },
    collection: (definition) => {
      const { database, collectionName, collectionOptions } = parse(COLLECTION, definition, 'collection');
      const parent = this.get(database, 'database');
      return {
        ...parent,
        kind: 'collection',
        name: collectionName,
        concerns: { ...parent.concerns, ...collectionOptions },
      };
    },
    bucket: (definition) => {
      const { database, bucketOptions } = parse(BUCKET, definition, 'bucket');
      const { bucketName, chunkSizeBytes, ...own } = bucketOptions;
      const parent = this.get(database, 'database');
      return { ...parent, kind: 'bucket', name: bucketName, chunkSizeBytes, concerns: { ...parent.concerns, ...own } };
    },
    session: (definition) => {
      const { client, sessionOptions } = parse(SESSION, definition, 'session');
      return SessionEntity.start(this.get(client, 'client').db, sessionOptions);
    },
  };
}
