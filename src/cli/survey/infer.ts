import { Model } from '../../repository/index.js';
import { isLegalName } from '../../schema/index.js';
import type { Shape } from './shape.js';

/** Deeper objects are left free-form: a tree would otherwise get a class for each of its levels. */
const MAX_CLASS_DEPTH = 5;

export type InferredType =
  | { readonly kind: 'scalar'; readonly name: (typeof SCALARS)[number][0] }
  /** `seen` says why no one type fits. */
  | { readonly kind: 'free'; readonly seen: string | undefined }
  | { readonly kind: 'array' | 'map'; readonly of: InferredType }
  | { readonly kind: 'embedded'; readonly owner: InferredClass };

export interface InferredField {
  readonly property: string;
  readonly stored: string;
  readonly type: InferredType;
  readonly optional: boolean;
  readonly nullable: boolean;
}

export interface InferredClass {
  readonly name: string;
  readonly fields: InferredField[];
  /** The keys that no field can be stored under. */
  readonly undeclared: string[];
}

/** Each field type with the stored types that it loads, the narrowest first. */
const SCALARS = [
  ['String', ['string']],
  ['Boolean', ['bool']],
  ['Date', ['date']],
  ['ObjectId', ['objectId']],
  ['UUID', ['uuid']],
  ['Buffer', ['binData', 'uuid']],
  ['Number', ['int', 'long', 'double']],
  ['BigInt', ['int', 'long', 'long over 53 bits']],
  ['Decimal128', ['int', 'long', 'long over 53 bits', 'decimal']],
] as const;

const IDENTIFIER = /^[\p{L}_$][\p{L}\p{Nd}_$]*$/u;
/** What the generated file imports, and the compiler's own types that are no globals at run time. */
const TAKEN_NAMES = [
  ...['Binary', 'BSON', 'Decimal128', 'ObjectId', 'UUID'],
  ...['Embedded', 'Entity', 'Field', 'Id', 'Index', 'Model', 'Version'],
  ...['Omit', 'Partial', 'Pick', 'Readonly', 'Record', 'Required'],
];

function pascalCase(name: string): string {
  const words = name.match(/[\p{L}\p{Nd}]+/gu) ?? [];
  return words.map((word) => word.replace(/^\p{Ll}/u, (letter) => letter.toUpperCase())).join('');
}

/** Only the regular plurals: a wrong singular reads worse than a plural. */
function singular(name: string): string {
  if (/[^aeiou]ies$/.test(name) && !/(?:mov|cook|ser|spec)ies$/i.test(name)) return `${name.slice(0, -3)}y`;
  if (/(?:ss|x|ch|sh)es$/.test(name)) return name.slice(0, -2);
  return /..[^siu]s$/.test(name) && !/(?:series|species|news)$/i.test(name) ? name.slice(0, -1) : name;
}

function unique(wanted: string, isTaken: (name: string) => boolean): string {
  let name = wanted;
  for (let serial = 2; isTaken(name); serial++) name = `${wanted}${serial}`;
  return name;
}

/** Turns shapes into classes that load every value that was seen. The classes of one file share one `Inference`. */
export class Inference {
  readonly #names = new Set<string>();

  entity(collection: string, shape: Shape): InferredClass {
    return this.#class(singular(pascalCase(collection)), shape, 0);
  }

  #class(wanted: string, shape: Shape, depth: number): InferredClass {
    const legal = /^\p{Lu}/u.test(wanted) ? wanted : `Stored${wanted}`;
    const name = unique(legal in globalThis || TAKEN_NAMES.includes(legal) ? `${legal}Doc` : legal, (candidate) =>
      [...this.#names, ...TAKEN_NAMES].includes(candidate),
    );
    this.#names.add(name);
    const owner: InferredClass = { name, fields: [], undeclared: [] };
    const properties = new Set<string>();
    for (const [stored, values] of shape.fields) {
      if (!isLegalName(stored)) {
        owner.undeclared.push(stored);
        continue;
      }
      const property = propertyFor(stored, (other) => properties.has(other) || shape.fields.has(other));
      properties.add(property);
      // An id cannot be nullable, so there a null counts as one more type.
      const isId = depth === 0 && stored === '_id';
      const absent = isId ? [] : ['null', 'undefined'];
      owner.fields.push({
        property,
        stored,
        type: this.#type(name + pascalCase(stored), values, depth + 1, absent),
        optional: !isId && (values.count < shape.objects || values.count === 0 || values.types.has('undefined')),
        nullable: !isId && values.types.has('null'),
      });
    }
    return owner;
  }

  #type(name: string, shape: Shape, depth: number, ignored: readonly string[] = []): InferredType {
    const types = [...shape.types].filter(([type]) => !ignored.includes(type)).sort((a, b) => b[1] - a[1]);
    const areAll = (allowed: readonly string[]): boolean =>
      types.length > 0 && types.every(([type]) => allowed.includes(type));
    const scalar = SCALARS.find(([, loads]) => areAll(loads));
    if (scalar !== undefined) return { kind: 'scalar', name: scalar[0] };
    const anything = { kind: 'free', seen: undefined } as const;
    if (areAll(['array'])) {
      return { kind: 'array', of: shape.elements ? this.#type(singular(name), shape.elements, depth) : anything };
    }
    if (!areAll(['object'])) {
      return { kind: 'free', seen: types.map(([type, count]) => `${type} (${count})`).join(', ') || undefined };
    }
    const values = shape.asMap();
    if (values !== undefined) return { kind: 'map', of: this.#type(singular(name), values, depth) };
    if (depth > MAX_CLASS_DEPTH || ![...shape.fields.keys()].some(isLegalName)) return anything;
    return { kind: 'embedded', owner: this.#class(name, shape, depth) };
  }
}

/** The stored name where it can be a property's, and otherwise one made from it. */
function propertyFor(stored: string, isTaken: (name: string) => boolean): string {
  const isReserved = (name: string): boolean => name in Model.prototype || !isLegalName(name);
  if (IDENTIFIER.test(stored) && !isReserved(stored)) return stored;
  const camel = pascalCase(stored).replace(/^\p{Lu}/u, (letter) => letter.toLowerCase());
  const name = !IDENTIFIER.test(camel) ? `field${camel}` : isReserved(camel) ? `${camel}Field` : camel;
  return unique(name, isTaken);
}
