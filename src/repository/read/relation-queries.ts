import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../../codec/index.js';
import { aggregateCommand, crud, idKey } from '../../gateway/index.js';
import { both, ownsKey, type QueryPlan } from '../../query/index.js';
import type { Keys, Link } from './relation-link.js';

/** The related documents of each key, in the query's order. */
export interface Matches {
  readonly byKey: ReadonlyMap<string, readonly Document[]>;
  /** Every document, in the query's order where the owners hold the keys. */
  readonly all: readonly Document[];
}

/** A command holds 16 MB, which leaves each of these keys over 150 bytes even where a query lists them twice. */
export const KEYS_PER_QUERY = 50_000;

function partsOf(keys: Keys): Keys[] {
  if (keys.size <= KEYS_PER_QUERY) return [keys];
  const entries = [...keys];
  return [new Map(entries.slice(0, KEYS_PER_QUERY)), ...partsOf(new Map(entries.slice(KEYS_PER_QUERY)))];
}

function filterOf({ otherField }: Link, keys: Keys, plan: QueryPlan): Document {
  return both({ [otherField.stored]: { $in: [...keys.values()] } }, plan.filter);
}

/** Stages that give one row for each distinct key of a document, with that key as `key`. */
function rowPerKey({ otherField }: Link, keys: Keys, row: Document): Document[] {
  const held = `$${otherField.stored}`;
  if (otherField.type.kind !== 'array') return [{ $project: { ...row, key: held } }];
  return [
    { $project: { ...row, key: { $setUnion: [{ $cond: [{ $isArray: held }, held, [held]] }] } } },
    { $unwind: '$key' },
    { $match: { key: { $in: [...keys.values()] } } },
  ];
}

/** Under a collation the server would group keys that differ. */
function groupsOnServer({ relation }: Link, { options }: QueryPlan): boolean {
  return !ownsKey(relation) && options?.collation === undefined;
}

function aggregate({ target }: Link, pipeline: Document[], plan: QueryPlan): Promise<Document[]> {
  return crud.readAll(aggregateCommand(target, pipeline, { ...plan.options, ...READ_OPTIONS }));
}

function append(lists: Map<string, Document[]>, key: string, document: Document): void {
  if (lists.get(key)?.push(document) === undefined) lists.set(key, [document]);
}

/** Only the first `count` documents of each key leave the server. */
async function firstOfEach(link: Link, keys: Keys, plan: QueryPlan, count: number): Promise<Matches> {
  const rows = await aggregate(
    link,
    [
      { $match: filterOf(link, keys, plan) },
      { $sort: plan.sort ?? { _id: 1 } },
      ...(plan.projection === undefined ? [] : [{ $project: plan.projection.projection }]),
      ...rowPerKey(link, keys, { document: '$$ROOT' }),
      { $group: { _id: '$key', document: { $firstN: { n: count, input: '$document' } } } },
      { $unwind: '$document' },
    ],
    plan,
  );
  const byKey = new Map<string, Document[]>();
  for (const { _id, document } of rows) append(byKey, idKey(_id), document as Document);
  return { byKey, all: rows.map(({ document }) => document as Document) };
}

/** The documents that hold `keys`, with one query. Each key gets at least those up to the plan's skip and limit. */
export async function findRelated(link: Link, keys: Keys, plan: QueryPlan): Promise<Matches> {
  if (plan.limit !== undefined && groupsOnServer(link, plan))
    return await firstOfEach(link, keys, plan, (plan.skip ?? 0) + plan.limit);
  const options: Document = { ...plan.options, ...READ_OPTIONS };
  if (plan.sort !== undefined) options.sort = plan.sort;
  if (plan.projection !== undefined) options.projection = plan.projection.projection;
  const all: Document[] = [];
  // Only one owner's own list of keys can be this long. Its parts could not be sorted as one.
  for (const part of plan.sort === undefined ? partsOf(keys) : [keys]) {
    const found = await crud.readAll(crud.findCommand(link.target, filterOf(link, part, plan), options));
    for (const document of found) all.push(document);
  }
  const byKey = new Map<string, Document[]>();
  for (const document of all) {
    for (const key of new Set([document[link.otherField.stored] as unknown].flat().map(idKey))) {
      append(byKey, key, document);
    }
  }
  return { byKey, all };
}

/** How many documents hold each of `keys`, with one query. */
export async function countRelated(link: Link, keys: Keys, plan: QueryPlan): Promise<Map<string, number>> {
  if (!groupsOnServer(link, plan)) {
    const projection = { projection: { [link.otherField.stored]: 1 }, selection: new Map() };
    const { byKey } = await findRelated(link, keys, { ...plan, projection });
    return new Map([...byKey].map(([key, documents]) => [key, documents.length]));
  }
  const rows = await aggregate(
    link,
    [
      { $match: filterOf(link, keys, plan) },
      ...rowPerKey(link, keys, { _id: 0 }),
      { $group: { _id: '$key', count: { $sum: 1 } } },
    ],
    plan,
  );
  return new Map(rows.map(({ _id, count }) => [idKey(_id), Number(count)]));
}
