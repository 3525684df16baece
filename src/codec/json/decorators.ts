import { Exclude, Expose, type ExposeOptions, Transform, TransformationType, Type } from 'class-transformer';
// @ts-expect-error -- class-transformer has no public way to ask what a class carries, and no types at this path.
import { defaultMetadataStorage } from 'class-transformer/cjs/storage.js';
import type { Class } from '../../schema/index.js';
import { OWN_TRANSFORMER, transformerOf } from './transformer.js';

/** One kind of decorator, by class and then by property. Undefined stands for the class itself. */
type Table = ReadonlyMap<unknown, ReadonlyMap<string | undefined, unknown>>;

interface Storage extends Partial<Record<`_${'expose' | 'exclude' | 'transform' | 'type'}Metadatas`, Table>> {
  findExposeMetadata(target: Class, property: string): { options?: ExposeOptions } | undefined;
  getExcludedProperties(target: Class, direction: TransformationType): string[];
  getStrategy(target: Class): 'excludeAll' | 'exposeAll' | 'none';
}

const storage = defaultMetadataStorage as Storage;
const NONE: Table = new Map();
const { _exposeMetadatas: exposes = NONE, _excludeMetadatas: excludes = NONE } = storage;
const { _transformMetadatas: transforms = NONE, _typeMetadatas: types = NONE } = storage;
const TABLES = [exposes, excludes, transforms, types];

/** A bundler may give the path above another copy of the storage than the decorators use, and that copy stays empty. */
function seesDecorators(): boolean {
  const sample = { constructor: () => undefined };
  for (const decorate of [Expose(), Exclude(), Transform(String), Type()]) decorate(sample, 'property');
  return TABLES.every((table) => table.has(sample.constructor));
}

let seesOwn: boolean | undefined;

const decoratedClasses = (): number => exposes.size + excludes.size + transforms.size + types.size;

/** What class-transformer's decorators touch in a class and its bases. */
export class Decorations {
  /** The properties that carry any decorator. */
  readonly properties: ReadonlySet<string>;
  /** Whether all of the class is class-transformer's: the class itself is decorated, or there is no telling. */
  readonly isWhole: boolean;
  /** Whether a `@Transform` or `@Type` may get to see values. */
  readonly seesValues: boolean;
  readonly #target: Class;
  readonly #entries: readonly ReadonlyMap<string | undefined, unknown>[];
  readonly #count: number;

  constructor(target: Class) {
    const isReadable = (seesOwn ??= seesDecorators()) && transformerOf(target) === OWN_TRANSFORMER;
    const lineage: unknown[] = [];
    for (let base: unknown = target; base !== null; base = Object.getPrototypeOf(base)) lineage.push(base);
    this.#target = target;
    this.#entries = TABLES.flatMap((table) => lineage.flatMap((base) => table.get(base) ?? []));
    this.#count = this.#countNow();
    const keys = this.#entries.flatMap((entry) => [...entry.keys()]);
    this.properties = new Set(keys.filter((key) => key !== undefined));
    this.isWhole = !isReadable || keys.includes(undefined);
    this.seesValues = !isReadable || lineage.some((base) => transforms.has(base) || types.has(base));
  }

  /** False once the program has applied further decorators, which it may do after a class's first use. */
  get isCurrent(): boolean {
    return this.#count === this.#countNow();
  }

  /** The key that a property has in JSON. */
  nameOf(property: string): string {
    const name = storage.findExposeMetadata(this.#target, property)?.options?.name;
    return name === undefined || name === '' ? property : name;
  }

  /** The decorated properties that `toJSON` may show. */
  shown(): string[] {
    const excluded = storage.getExcludedProperties(this.#target, TransformationType.CLASS_TO_PLAIN);
    return [...this.properties].filter((property) => !excluded.includes(property));
  }

  /** Whether class-transformer leaves a property out of the JSON for these groups and this version. */
  omits(property: string, groups: readonly string[] = [], version?: number): boolean {
    if (this.properties.has(property) && !this.shown().includes(property)) return true;
    const exposed = storage.findExposeMetadata(this.#target, property);
    if (exposed === undefined) return this.isWhole && storage.getStrategy(this.#target) === 'excludeAll';
    const { groups: own = [], since = -Infinity, until = Infinity } = exposed.options ?? {};
    if (version !== undefined && (version < since || version >= until)) return true;
    return own.length > 0 && !own.some((group) => groups.includes(group));
  }

  #countNow(): number {
    let count = decoratedClasses();
    for (const entry of this.#entries) count += entry.size;
    return count;
  }
}
