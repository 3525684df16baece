import type { Document } from 'mongodb';
import { knownId } from '../../gateway/index.js';
import type { WriteStatement } from './request.js';
import type { Row, Table } from './table.js';

export type FilterStatement = Exclude<WriteStatement, { kind: 'insert' }>;

function fieldOf(path: unknown): string {
  return String(path).split('.', 1)[0] as string;
}

/** The top-level fields that operators or a pipeline write; undefined if that could be any. */
function fieldsWritten(change: Document): string[] | undefined {
  if (!Array.isArray(change)) {
    const renamed = Object.values<unknown>((change.$rename ?? {}) as Document);
    return [...Object.values<Document>(change).flatMap(Object.keys), ...renamed].map(fieldOf);
  }
  const stages = change as Document[];
  if (!stages.every((stage) => '$set' in stage || '$unset' in stage)) return undefined;
  return stages
    .flatMap(({ $set, $unset }) => ($set ? Object.keys($set as Document) : [$unset as unknown].flat()))
    .map(fieldOf);
}

/** Whether a statement could store a key, delete a parent, change a parent's class or restore a document. */
export function mayBreakKeys(table: Table, statement: WriteStatement): boolean {
  const { keys, referrers, schema } = table;
  if (statement.kind === 'insert') {
    return statement.documents.some((document) => keys.some(({ field }) => document[field.stored] != null));
  }
  const { kind, change, options } = statement;
  if (change === undefined) return referrers.length > 0;
  if (options?.upsert === true && keys.length > 0) return true;
  const written = kind === 'replace' ? undefined : fieldsWritten(change);
  const mayWrite = (name: string): boolean => written?.includes(name) ?? true;
  if (keys.some(({ field }) => mayWrite(field.stored))) return true;
  if (mayWrite(schema.typeKey) && referrers.some(({ parent }) => parent.variant !== undefined)) return true;
  if (schema.deletedAt === undefined || !mayWrite(schema.deletedAt.stored)) return false;
  const onlyDeletes = kind === 'update' && (change.$set as Document | undefined)?.[schema.deletedAt.stored] != null;
  return referrers.length > 0 || !onlyDeletes;
}

/** What a statement makes of a row that it matches. Undefined if only the server can tell. */
export function predictorOf(
  table: Table,
  { kind, change }: FilterStatement,
): ((row: Row) => Row | undefined) | undefined {
  if (change === undefined) return () => undefined;
  if (kind === 'replace') return ({ _id }) => ({ ...change, _id: _id as unknown });
  if (Array.isArray(change)) return undefined;
  const { $set = {}, $unset = {}, $setOnInsert: _, ...computed } = change as Record<string, Document>;
  const inner = Object.keys({ ...$set, ...$unset }).filter((path) => path.includes('.'));
  const unknown = [...(fieldsWritten(computed) ?? []), ...inner.map(fieldOf)];
  if (table.watched.some((name) => unknown.includes(name))) return undefined;
  return (row) => {
    const next = { ...row };
    for (const name of table.watched) {
      if (name in $set) next[name] = $set[name] as unknown;
      else if (name in $unset) next[name] = undefined;
    }
    return next;
  };
}

function matchOptions(names: readonly string[], given: Document | undefined): Document {
  return Object.fromEntries(Object.entries(given ?? {}).filter(([name]) => names.includes(name)));
}

/** The rows that a statement, sent alone, would write. */
export function readMatches(table: Table, { filter, isMany, options }: FilterStatement): Promise<Row[]> {
  const matching = matchOptions(['collation', 'hint', 'let', 'sort', 'maxTimeMS'], options);
  return table.read(filter, isMany ? matching : { ...matching, limit: 1 });
}

/**
 * The rows that any of several statements could write. A later statement may match what an earlier one has changed, but
 * the first to write a row matches it as it is now.
 */
export async function readCandidates(
  table: Table,
  statements: readonly FilterStatement[],
  shared: Document | undefined,
): Promise<Row[]> {
  const ids: unknown[] = [];
  const rows: Row[][] = [];
  for (const { filter, options } of statements) {
    const id = options?.collation === undefined ? knownId(filter) : undefined;
    if (id !== undefined) ids.push(id);
    else rows.push(await table.read(filter, matchOptions(['collation', 'hint', 'let'], { ...shared, ...options })));
  }
  if (ids.length > 0) rows.push(await table.read({ _id: { $in: ids } }));
  return rows.flat();
}
