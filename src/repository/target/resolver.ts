import type { Concerns } from '../../context/index.js';
import { checkOptionNames } from '../../errors/index.js';
import {
  type ConnectionSource,
  connectionSourceOf,
  assertWritable,
  checkCollectionName,
  checkDatabaseName,
  type CollectionTarget,
  concernsOf,
  dropCount,
  indexSpec,
  isReady,
  type RequiredIndexes,
  makeReady,
  type IndexRequirement,
  type DatabaseRef,
  databaseRefOf,
  type ErrorFieldNames,
  type WithinOptions,
} from '../../gateway/index.js';
import { type EntitySchema, variantsOf } from '../../schema/index.js';
import { trackCall } from '../../transaction/index.js';
import { errorFieldNamesOf } from './error-field-names.js';
import { modelsOf } from './registry.js';

/** Where and how one repository persists. */
export interface RepositoryOverrides extends Omit<WithinOptions, 'tenant'> {
  /** Another collection than the one that `@Entity` names. */
  collection?: string;
}

/** A model in one collection of one database. */
export class ModelTarget implements CollectionTarget, IndexRequirement {
  readonly schema: EntitySchema;
  readonly databaseRef: DatabaseRef;
  readonly namespace: CollectionTarget['namespace'];
  readonly concerns: Concerns | undefined;
  readonly fieldNames: ErrorFieldNames;
  readonly requiredIndexes: RequiredIndexes;
  /** The names under which waiting commands of a kind are batched. */
  readonly groups: Readonly<Record<'insert' | 'update' | 'delete' | 'find' | 'findAny', string>>;

  constructor(schema: EntitySchema, databaseRef: DatabaseRef, collection = schema.collection, concerns?: Concerns) {
    this.schema = schema;
    this.databaseRef = databaseRef;
    this.namespace = databaseRef.namespace(collection);
    this.concerns = concerns;
    this.fieldNames = errorFieldNamesOf(schema.root);
    this.requiredIndexes = requiredIndexesOf(schema);
    const key = `${idOf(schema.root)} ${this.namespace.key}`;
    const find = `find ${idOf(schema)} ${key}`;
    this.groups = {
      insert: `insert ${key}`,
      update: `update ${key}`,
      delete: `delete ${key}`,
      find,
      findAny: `any ${find}`,
    };
  }

  get creation(): EntitySchema['creation'] {
    return this.schema.creation;
  }

  get target(): this {
    return this;
  }

  /** Creates the collection and its indexes at first use. Gives a promise only if there is something to wait for. */
  ready(): Promise<void> | undefined {
    const { databaseRef } = this;
    if (!databaseRef.connection.syncs || isReady(this)) return undefined;
    // After a drop the other models are restored too, as by `connect`: a transaction could not create them midway.
    const others = dropCount(databaseRef) === 0 ? [] : modelsOf(databaseRef.connection);
    return makeReady([this, ...others.map((schema) => new ModelTarget(schema, databaseRef))]);
  }
}

const ids = new WeakMap<EntitySchema, number>();
let schemasSeen = 0;

function idOf(schema: EntitySchema): number {
  if (!ids.has(schema)) ids.set(schema, ++schemasSeen);
  return ids.get(schema) as number;
}

const requiredIndexesBySchema = new WeakMap<EntitySchema, RequiredIndexes>();

/** A model's indexes, and those of its variants. */
function requiredIndexesOf(schema: EntitySchema): RequiredIndexes {
  let requiredIndexes = requiredIndexesBySchema.get(schema);
  if (requiredIndexes === undefined) {
    const indexes: RequiredIndexes['indexes'] = () => {
      const declared = [schema, ...variantsOf(schema)].flatMap((member) => member.indexes);
      const specs = declared.map(({ key, options }) => indexSpec(key, options));
      return [...new Map(specs.map((spec) => [spec.name, spec])).values()];
    };
    requiredIndexesBySchema.set(schema, (requiredIndexes = { indexes }));
  }
  return requiredIndexes;
}

const OVERRIDES = new Set(['collection', 'connection', 'database', 'readConcern', 'readPreference', 'writeConcern']);

interface FixedOverrides {
  readonly database?: string | undefined;
  readonly collection?: string | undefined;
  readonly concerns?: Concerns | undefined;
}

/** A model and a connection. Which database that means is settled anew by each call, from the ambient scope. */
export class TargetResolver {
  readonly schema: EntitySchema;
  readonly #connectionSource: ConnectionSource;
  readonly #fixed: FixedOverrides;
  readonly #targets = new WeakMap<DatabaseRef, ModelTarget>();

  constructor(schema: EntitySchema, connectionSource: ConnectionSource, fixed: FixedOverrides = {}) {
    this.schema = schema;
    this.#connectionSource = connectionSource;
    this.#fixed = fixed;
  }

  within(overrides: RepositoryOverrides): TargetResolver {
    checkOptionNames('within', overrides, OVERRIDES);
    const fixed = this.#fixed;
    return new TargetResolver(
      this.schema,
      'connection' in overrides ? connectionSourceOf(overrides.connection!) : this.#connectionSource,
      {
        database: 'database' in overrides ? checkDatabaseName(overrides.database) : fixed.database,
        collection: 'collection' in overrides ? checkCollectionName(overrides.collection) : fixed.collection,
        concerns: concernsOf(overrides, fixed.concerns),
      },
    );
  }

  target(): ModelTarget {
    const { database, collection, concerns } = this.#fixed;
    const databaseRef = databaseRefOf(this.#connectionSource, database);
    let target = this.#targets.get(databaseRef);
    if (target === undefined)
      this.#targets.set(databaseRef, (target = new ModelTarget(this.schema, databaseRef, collection, concerns)));
    return target;
  }

  /** Runs `work` as one call, once the collection is ready. */
  read<Result>(work: (target: ModelTarget) => Promise<Result>): Promise<Result> {
    return trackCall(() => whenReady(this.target(), work));
  }

  /** As `read`, but a write that would be refused is refused before any hook has run. */
  write<Result>(work: (target: ModelTarget) => Promise<Result>): Promise<Result> {
    return trackCall(() => {
      const target = this.target();
      assertWritable(target);
      return whenReady(target, work);
    });
  }
}

export function whenReady<Result>(
  target: ModelTarget,
  work: (target: ModelTarget) => Promise<Result>,
): Promise<Result> {
  return target.ready()?.then(() => work(target)) ?? work(target);
}
