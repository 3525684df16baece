import { Binary, type Document, ObjectId } from 'mongodb';

// The shapes of the documents in MongoDB's ODM benchmark, filled with seeded values.

/** The collections, each with a model in every library. */
export type Kind = 'small' | 'large' | 'nested' | 'linked' | 'owner' | 'account' | 'order';

/** A seeded source of whole numbers below `bound`. */
export function randomFrom(seed: number): (bound: number) => number {
  let state = seed + 1;
  return (bound) => (state = (state * 48_271) % 2_147_483_647) % bound;
}

const random = randomFrom(1);
const LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';

export const range = (length: number): number[] => [...Array(length).keys()];
const text = (length: number): string =>
  Buffer.from(range(length).map(() => LETTERS.charCodeAt(random(LETTERS.length)))).toString();

function flat(strings: number, length: number, numbers: number): Document {
  const values = [...range(strings).map(() => text(length)), ...range(numbers).map(() => random(100_000_000))];
  return Object.fromEntries(values.map((value, index) => [`field${index + 1}`, value]));
}

function nested(): Document {
  const strings = (): Document => ({ ...flat(15, 30, 0), unique_id: new ObjectId() });
  return Object.fromEntries<unknown>([
    ...range(5).map((n) => [`embedded_str_doc_${n + 1}`, strings()] as const),
    ['embedded_str_doc_array', [strings(), strings()]],
    ...range(7).map((n) => [`embedded_int_doc_${n + 8}`, flat(0, 0, 15)] as const),
  ]);
}

function order(): Document {
  const line = (): Document => ({
    sku: text(8),
    title: text(24),
    quantity: 1 + random(9),
    price: random(10_000) / 100,
  });
  return {
    number: random(1e6),
    customer: text(16),
    placed: new Date(1.7e12 + random(1e9)),
    lines: range(40).map(line),
  };
}

const IMAGE_BYTES = 2_400_000;

const MAKERS: Record<Kind, () => Document> = {
  small: () => flat(7, 8, 6),
  large: () => ({ ...flat(125, 30, 125), image_field: Buffer.alloc(IMAGE_BYTES, text(97)) }),
  nested,
  linked: () => ({ ...flat(7, 8, 6), field_fk: new ObjectId() }),
  owner: () => ({ name: text(8) }),
  account: () => ({ balance: 1_000 }),
  order,
};

export const KINDS = Object.keys(MAKERS) as Kind[];

export function makeDocument(kind: Kind): Document {
  return MAKERS[kind]();
}

/** How to declare a value, in one library's terms. */
export interface Declarer<Type> {
  string: Type;
  number: Type;
  date: Type;
  objectId: Type;
  bytes: Type;
  array(item: Type): Type;
  embedded(fields: Record<string, Type>, name: string): Type;
}

/** The fields of a document, declared through `declarer`, so that all libraries get the same typed schema. */
export function declare<Type>(document: Document, declarer: Declarer<Type>): Record<string, Type> {
  const typeOf = (value: unknown, name: string): Type => {
    if (typeof value === 'string') return declarer.string;
    if (typeof value === 'number') return declarer.number;
    if (value instanceof Date) return declarer.date;
    if (value instanceof ObjectId) return declarer.objectId;
    if (Buffer.isBuffer(value) || value instanceof Binary) return declarer.bytes;
    if (Array.isArray(value)) return declarer.array(typeOf(value[0], name));
    return declarer.embedded(declare(value as Document, declarer), name);
  };
  return Object.fromEntries(Object.entries(document).map(([name, value]) => [name, typeOf(value, name)]));
}

export function byKind<Value>(make: (kind: Kind, sample: Document) => Value): Record<Kind, Value> {
  return Object.fromEntries(KINDS.map((kind) => [kind, make(kind, makeDocument(kind))])) as Record<Kind, Value>;
}

export function setPath(target: Document, path: string, value: unknown): void {
  const [first = '', second] = path.split('.');
  if (second === undefined) target[first] = value;
  else (target[first] as Document)[second] = value;
}
