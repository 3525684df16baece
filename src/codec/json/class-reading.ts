import type { ClassSchema, FieldType } from '../../schema/index.js';
import { classTestOf } from '../generated/class-test.js';
import { isList } from '../values.js';
import { Decorations } from './decorators.js';

function elementTypeOf(type: FieldType): FieldType {
  return type.kind === 'array' ? elementTypeOf(type.of) : type;
}

function isPrimitive(value: unknown): boolean {
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean' || value === null;
}

/** What reading JSON needs to know of a class, prepared once. */
export class ClassReading {
  readonly decorations: Decorations;
  /** Whether class-transformer has nothing to do for the class's own keys. */
  readonly isUndecorated: boolean;
  /** The fields that JSON may always set, and that need no look at a primitive value. */
  readonly #open: ReadonlySet<string>;
  readonly #order: readonly string[];
  /** The classes of the embedded objects that no decorator of this class can see, by key. */
  readonly #embedded = new Map<string, ClassSchema>();
  readonly #isLiteral = classTestOf(Object);

  constructor({ target, fields }: ClassSchema) {
    const decorations = (this.decorations = new Decorations(target));
    const { properties, isWhole, seesValues } = decorations;
    this.isUndecorated = !isWhole && properties.size === 0;
    const open = fields.filter(({ role, hidden, type }) => role === undefined && !hidden && type.kind !== 'object');
    this.#order = open.map(({ property }) => property);
    this.#open = new Set(this.#order);
    if (isWhole || seesValues) return;
    const taken = new Set([...properties].flatMap((property) => [property, decorations.nameOf(property)]));
    for (const { property, type } of fields) {
      const element = elementTypeOf(type);
      if (element.kind === 'embedded' && !taken.has(property)) this.#embedded.set(property, element.schema);
    }
  }

  /** Whether reading would only copy `json`, as it would for most embedded objects. */
  isReady(json: unknown): boolean {
    if (!this.isUndecorated || !this.#isLiteral(json)) return false;
    let position = 0;
    for (const key in json) {
      // Keys mostly come in the declared order, which spares the lookup.
      const isOpen = key === this.#order[position++] || this.#open.has(key);
      if (!isOpen || !isPrimitive(json[key])) return false;
    }
    return true;
  }

  /** Whether the value of `key` is read by its own class, and so needs no copy first. */
  handsOn(key: string, value: unknown): boolean {
    const schema = this.#embedded.get(key);
    if (schema === undefined || typeof value !== 'object' || value === null) return false;
    return (isList(value) || Object.getPrototypeOf(value) === Object.prototype) && readingOf(schema).isUndecorated;
  }
}

const readings = new WeakMap<ClassSchema, ClassReading>();

export function readingOf(schema: ClassSchema): ClassReading {
  let reading = readings.get(schema);
  if (reading?.decorations.isCurrent !== true) readings.set(schema, (reading = new ClassReading(schema)));
  return reading;
}
