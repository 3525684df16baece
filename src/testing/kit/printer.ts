import { inspect, types } from 'node:util';
import { isPlainObject, Trusted } from '../../query/index.js';
import { type ClassSchema, classSchemaOf, type EntitySchema, itemTypeOf, variantsOf } from '../../schema/index.js';

const HIDDEN = { [inspect.custom]: (): string => '[hidden]' };
/** Their operands are not under the name of the field that they are about. */
const OPAQUE_OPERATORS = ['$expr', '$where', '$text', '$jsonSchema'];
const MAX_DEPTH = 8;
const FORMAT = { depth: MAX_DEPTH, breakLength: Infinity, compact: true, maxArrayLength: 10, maxStringLength: 120 };

function hiddenNames(model: EntitySchema): Set<string> {
  const names = new Set<string>();
  const schemas = new Set<ClassSchema>([model.root, ...variantsOf(model.root)]);
  for (const schema of schemas) {
    for (const { hidden, property, stored, type } of schema.fields) {
      if (hidden) names.add(property).add(stored);
      const item = itemTypeOf(type);
      if (item.kind === 'embedded') schemas.add(item.schema);
    }
  }
  return names;
}

/** Prints a model's filters and instances on one line. Whatever is named like a hidden field is masked, at any depth. */
export class Printer {
  readonly #hidden: ReadonlySet<string>;

  constructor(model: EntitySchema) {
    const names = hiddenNames(model);
    this.#hidden = names.size === 0 ? names : new Set([...names, ...OPAQUE_OPERATORS]);
  }

  print(value: unknown): string {
    return inspect(this.#mask(value, 0), FORMAT);
  }

  #mask(value: unknown, depth: number): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (depth > MAX_DEPTH) return '…';
    if (Trusted.is(value)) return this.#mask(Trusted.open(value), depth);
    if (Array.isArray(value)) return value.map((item) => this.#mask(item, depth + 1));
    const masked = entriesOf(value)?.map(([key, item]) => {
      const isHidden = key.split('.').some((name) => this.#hidden.has(name));
      return [key, isHidden ? HIDDEN : this.#mask(item, depth + 1)] as const;
    });
    return masked === undefined ? value : Object.fromEntries(masked);
  }
}

/** Undefined for a value that prints itself, such as a date or an id. */
function entriesOf(value: object): (readonly [string, unknown])[] | undefined {
  if (types.isMap(value)) return [...value].map(([key, item]) => [String(key), item]);
  if (isPlainObject(value)) return Object.entries(value);
  return classSchemaOf(value)
    ?.fields.map(({ property }) => [property, (value as Record<string, unknown>)[property]] as const)
    .filter(([, item]) => item !== undefined);
}
