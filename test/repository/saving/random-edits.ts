import { BSON, BSONRegExp, Double, Long } from 'mongodb';
import { expect } from 'vitest';
import { type Cart, Line } from './shop.js';

// The expected document is a tree of Maps and arrays, which knows nothing of how a save works. Each element has a mark
// that no edit touches and no other element has, and an edit finds its element in the tree by that mark.

type Step = string | { mark: unknown };
const markOf = (element: any): unknown => {
  if (Array.isArray(element)) return markOf(element[0]);
  if (element instanceof Map) return element.get('sku');
  return element instanceof Double ? element.value : (element.sku ?? element);
};
const map = (...entries: [string, unknown][]) => new Map(entries);

/** Keys that no edit touches, in an order and with types that a careless save would change. */
const relics = (): [string, unknown][] => [
  ['20', new Double(2)],
  ['10', Long.fromInt(1)],
];

function storedLine(sku: string, hasId: boolean, ...rest: [string, unknown][]) {
  const id: [string, unknown][] = hasId ? [['_id', sku]] : [];
  return map(['sku', sku], ...relics(), ['30', new BSONRegExp('a', 'x')], ...id, ...rest);
}

/** `has` says which of the containers the document has. */
export function firstDocument(has: boolean[], hasIds: boolean) {
  const containers: [string, unknown][] = [
    ['tags', ['a', 'b']],
    ['votes', map(...relics(), ['a', 1], ['b.c', 2])],
    ['days', map(['a', ['c', 'd']], ['b.c', []])],
    ['prefs', map(...relics(), ['theme', 'light'])],
  ];
  return map(
    ...containers.filter((_, at) => has[at]),
    [
      'grid',
      [
        [new Double(1), new Double(2)],
        [new Double(3), 4],
      ],
    ],
    [
      'lines',
      [
        storedLine('p', hasIds, ['qty', 0]),
        storedLine('q', hasIds, ['notes', ['e']], ['price', new Double(5)]),
        storedLine('r', hasIds),
      ],
    ],
    ['named', map(['a', storedLine('s', false)], ['$b', storedLine('t', false, ['notes', ['f', 'g']])])],
    [
      'free',
      map(
        ...relics(),
        ['list', [storedLine('u', hasIds, ['notes', ['h']]), storedLine('v', hasIds)]],
        ['deep', map(['a', 6])],
      ),
    ],
  );
}

export interface Edit {
  path: Step[];
  kind: 'assign' | 'append' | 'reorder' | 'remove' | 'pop';
  /** Makes the edit in the instance, and gives the function that makes it in the tree's container at `path`. */
  make(fresh: number): (expected: any) => unknown;
}

function editsOfList(
  list: any[],
  path: Step[],
  element: (fresh: number) => [own: unknown, stored: unknown],
  firstCell = 0,
): Edit[] {
  const seen = list.map(markOf);
  const asSeen = (expected: any[]) => (expect(expected.map(markOf)).toEqual(seen), expected);
  const edits: Edit[] = [];
  const add = (kind: Edit['kind'], make: Edit['make']) => edits.push({ path, kind, make });
  for (let weight = 0; weight < 2; weight++) {
    add('append', (fresh) => {
      const [own, stored] = element(fresh);
      list.push(own);
      return (expected) => expected.push(stored);
    });
  }
  if (list.length <= firstCell) return edits;
  const last = list.length - 1;
  add(
    last === firstCell ? 'pop' : 'remove',
    () => (list.splice(firstCell, 1), (expected) => asSeen(expected).splice(firstCell, 1)),
  );
  add('remove', (fresh) => {
    const [own, stored] = element(fresh);
    list[last] = own;
    return (expected) => {
      const at = expected.map(markOf).indexOf(seen[last]);
      expect(at).not.toBe(-1);
      expected[at] = stored;
    };
  });
  if (firstCell === 0 && last > 0) add('reorder', () => (list.reverse(), (expected) => asSeen(expected).reverse()));
  return edits;
}

const text = (fresh: number): [string, string] => [`t${fresh}`, `t${fresh}`];

function assignment(
  holder: any,
  path: Step[],
  key: string,
  valueOf: (fresh: number) => unknown = (fresh) => fresh,
): Edit {
  const make: Edit['make'] = (fresh) => {
    const value = valueOf(fresh);
    if (holder instanceof Map) holder.set(key, value);
    else holder[key] = value;
    return (expected) => expected.set(key, value);
  };
  return { path: [...path, key], kind: 'assign', make };
}

function editsOfLine(line: any, path: Step[]): Edit[] {
  const notes = line.notes ? editsOfList(line.notes, [...path, 'notes'], text) : [];
  return [assignment(line, path, 'qty'), assignment(line, path, 'price'), ...notes];
}

function editsOfLines(lines: any[], path: Step[], isTyped: boolean): Edit[] {
  const element = (fresh: number): [unknown, unknown] => {
    const fields = { sku: `l${fresh}`, qty: 1, notes: [] };
    return [isTyped ? Object.assign(new Line(), fields) : fields, map(...Object.entries({ ...fields, notes: [] }))];
  };
  return [
    ...editsOfList(lines, path, element),
    ...lines.flatMap((line) => editsOfLine(line, [...path, { mark: line.sku }])),
  ];
}

function removal(holder: Map<string, any>, path: Step[], key: string): Edit[] {
  const seen = markOf(holder.get(key) ?? '');
  const inTree = (expected: Map<string, any>) => {
    if (expected.has(key)) expect(markOf(expected.get(key))).toBe(seen);
    expected.delete(key);
  };
  return holder.has(key) ? [{ path: [...path, key], kind: 'assign', make: () => (holder.delete(key), inTree) }] : [];
}

/** All the edits that could be made to `cart` as it is. */
export function editsOf(cart: Cart): Edit[] {
  const row = (fresh: number): [unknown, unknown] => [[fresh], [fresh]];
  return [
    assignment(cart, [], 'name', String),
    ...['theme', 'lang'].map((key) => assignment(cart.prefs, ['prefs'], key, String)),
    ...['a', 'b.c', '$d'].flatMap((key) => [
      assignment(cart.votes, ['votes'], key),
      ...removal(cart.votes, ['votes'], key),
    ]),
    ...['a', 'b.c'].map((key) => assignment(cart.free.deep, ['free', 'deep'], key)),
    ...editsOfList(cart.tags, ['tags'], text),
    ...editsOfList(cart.prefs.muted, ['prefs', 'muted'], text),
    ...[...cart.days].flatMap(([key, list]) => editsOfList(list, ['days', key], text)),
    ...editsOfList(cart.grid, ['grid'], row),
    ...cart.grid.flatMap((cells) => editsOfList(cells, ['grid', { mark: cells[0] }], (fresh) => [fresh, fresh], 1)),
    ...editsOfLines(cart.lines, ['lines'], true),
    ...editsOfLines(cart.free.list, ['free', 'list'], false),
    ...[...cart.named].flatMap(([key, line]) => [
      ...editsOfLine(line, ['named', key]),
      ...removal(cart.named, ['named'], key),
    ]),
  ];
}

/** Whether one save could cancel `earlier` by `later`, which the tree would then replay though nothing was sent. */
export function mayCancel(earlier: Edit, later: Edit): boolean {
  const [inner, outer] = [earlier, later].map(({ path }) => JSON.stringify(path).slice(0, -1));
  // A pop and an append make a replacement of the last element.
  if (later.kind === 'append') return earlier.kind === 'pop' && inner === outer;
  if (!inner!.startsWith(outer!)) return false;
  return later.kind !== 'reorder' || inner === outer;
}

const DEFAULTS: Record<string, () => unknown> = {
  prefs: () => map(['theme', 'light'], ['lang', 'en'], ['muted', []]),
  votes: () => map(),
  tags: () => [],
  muted: () => [],
  notes: () => [],
};

/** The container in the tree that `edit` changes. It fails if that is gone, since the edit then went astray. */
export function containerOf(tree: Map<string, any>, { path, kind }: Edit) {
  let node: any = tree;
  for (const step of kind === 'assign' ? path.slice(0, -1) : path) {
    if (typeof step === 'string' && !node.has(step)) node.set(step, DEFAULTS[step]?.());
    node = typeof step === 'string' ? node.get(step) : node.find((element: unknown) => markOf(element) === step.mark);
    expect(node, JSON.stringify(path)).toBeDefined();
  }
  return node;
}

/** Each value's type and bytes. Integer keys keep their order; the server chooses where the others go when they are set. */
export function shapeOf(bytes: Uint8Array, start = 0): [string, unknown][] {
  const entries = [...BSON.onDemand.parseToElements(bytes, start)].map(
    ([type, nameAt, nameLength, at, length]): [string, unknown] => {
      const part = (from: number, size: number) => Buffer.from(bytes.subarray(from, from + size));
      return [
        part(nameAt, nameLength).toString(),
        [type, type === 3 || type === 4 ? shapeOf(bytes, at) : part(at, length).toString('hex')],
      ];
    },
  );
  const isInteger = ([key]: [string, unknown]) => /^\d+$/.test(key);
  return [
    ...entries.filter(isInteger),
    ...entries.filter((entry) => !isInteger(entry)).sort(([a], [b]) => (a < b ? -1 : 1)),
  ];
}
