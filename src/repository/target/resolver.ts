import type { Concerns } from '../../context/index.js';
import { checkOptionNames } from '../../errors/index.js';
import {
  type Anchor,
  anchorOf,
  assertWritable,
  checkCollectionName,
  checkDatabaseName,
  type CollectionTarget,
  concernsOf,
  indexSpec,
  isReady,
  type Layout,
  makeReady,
  type Need,
  type Place,
  placeOf,
  type Vocabulary,
  type WithinOptions,
} from '../../gateway/index.js';
import { type EntitySchema, variantsOf } from '../../schema/index.js';
import { call } from '../../transaction/index.js';
import { vocabularyOf } from './error-field-names.js';

/** Where and how one repository persists. */
export interface RepositoryOverrides extends WithinOptions {
  /** Another collection than the one that `@Entity` names. */
  collection?: string;
}

/** A model in one collection of one database. */
export class ModelTarget implements CollectionTarget, Need {
  readonly schema: EntitySchema;
  readonly place: Place;
  readonly namespace: CollectionTarget['namespace'];
  readonly concerns: Concerns | undefined;
  readonly vocabulary: Vocabulary;
  readonly layout: Layout;
  /** The names under which waiting commands of a kind are batched. */
  readonly groups: Readonly<Record<'insert' | 'update' | 'delete' | 'find' | 'findAny', string>>;
  #isReady = false;

  constructor(schema: EntitySchema, place: Place, collection = schema.collection, concerns?: Concerns) {
    this.schema = schema;
    this.place = place;
    this.namespace = place.namespace(collection);
    this.concerns = concerns;
    this.vocabulary = vocabularyOf(schema.root);
    this.layout = layoutOf(schema);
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

  get target(): this {
    return this;
  }

  /** Creates the collection and its indexes at first use. Gives a promise only if there is something to wait for. */
  ready(): Promise<void> | undefined {
    this.#isReady ||= !this.place.connection.syncs || isReady(this);
    return this.#isReady ? undefined : makeReady([this]);
  }
}

const ids = new WeakMap<EntitySchema, number>();
let schemasSeen = 0;

function idOf(schema: EntitySchema): number {
  if (!ids.has(schema)) ids.set(schema, ++schemasSeen);
  return ids.get(schema) as number;
}

const layouts = new WeakMap<EntitySchema, Layout>();

/** A model's indexes, and those of its variants. */
function layoutOf(schema: EntitySchema): Layout {
  let layout = layouts.get(schema);
  if (layout === undefined) {
    const indexes: Layout['indexes'] = () => {
      const declared = [schema, ...variantsOf(schema)].flatMap((member) => member.indexes);
      const specs = declared.map(({ key, options }) => indexSpec(key, options));
      return [...new Map(specs.map((spec) => [spec.name, spec])).values()];
    };
    layouts.set(schema, (layout = { indexes }));
  }
  return layout;
}

const OVERRIDES = new Set(['collection', 'connection', 'database', 'readConcern', 'readPreference', 'writeConcern']);

interface Pins {
  readonly database?: string | undefined;
  readonly collection?: string | undefined;
  readonly concerns?: Concerns | undefined;
}

/** A model and a connection. Which database that means is settled anew by each call, from the ambient scope. */
export class Binding {
  readonly schema: EntitySchema;
  readonly #anchor: Anchor;
  readonly #pins: Pins;
  readonly #targets = new WeakMap<Place, ModelTarget>();

  constructor(schema: EntitySchema, anchor: Anchor, pins: Pins = {}) {
    this.schema = schema;
    this.#anchor = anchor;
    this.#pins = pins;
  }

  within(overrides: RepositoryOverrides): Binding {
    checkOptionNames('within', overrides, OVERRIDES);
    const pins = this.#pins;
    return new Binding(this.schema, 'connection' in overrides ? anchorOf(overrides.connection!) : this.#anchor, {
      database: 'database' in overrides ? checkDatabaseName(overrides.database) : pins.database,
      collection: 'collection' in overrides ? checkCollectionName(overrides.collection) : pins.collection,
      concerns: concernsOf(overrides, pins.concerns),
    });
  }

  target(): ModelTarget {
    const { database, collection, concerns } = this.#pins;
    const place = placeOf(this.#anchor, database);
    let target = this.#targets.get(place);
    if (target === undefined)
      this.#targets.set(place, (target = new ModelTarget(this.schema, place, collection, concerns)));
    return target;
  }

  /** Runs `work` as one call, once the collection is ready. */
  read<Result>(work: (target: ModelTarget) => Promise<Result>): Promise<Result> {
    return call(() => whenReady(this.target(), work));
  }

  /** As `read`, but a write that would be refused is refused before any hook has run. */
  write<Result>(work: (target: ModelTarget) => Promise<Result>): Promise<Result> {
    return call(() => {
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
