import { BSON, type Document } from 'mongodb';
import { isPlain } from '../../codec/index.js';
import { isServerError } from '../../errors/index.js';
import { isAnswered, readOptionsOf, type Run, type Statement } from './statement.js';

// An upsert that shares a command can carry no guards, and cannot be checked against its match first. Few documents hold
// a number near its type's limit, so one read asks for many upserts whether any of their matches does.

const STATEMENTS_PER_READ = 1000;
const BYTES_PER_READ = 4 * 1024 * 1024;
/** No `$inc` by an int32 takes a number from here to 2^53, even with two million of those in one bulk. */
const LARGE = 2 ** 52;
/** These cannot be part of any `$or`. */
const SOLITARY = ['$text', '$near', '$nearSphere'];

interface Group {
  readonly collation: unknown;
  readonly statements: Statement[];
  readonly conditions: Map<string, Document>;
  bytes: number;
}

function isSolitary(value: unknown): boolean {
  if (Array.isArray(value)) return value.some(isSolitary);
  return isPlain(value) && Object.entries(value).some(([key, item]) => SOLITARY.includes(key) || isSolitary(item));
}

/** What a document meets in which an upsert could pass a limit of a type. Undefined if the upsert could in any. */
function overflowConditions({ options, guards = [], change }: Statement): Document[] | undefined {
  if (options.upsert !== true || guards.length === 0) return [];
  const amounts = Object.entries((change?.$inc ?? {}) as Record<string, unknown>);
  const isLarge = (amount: unknown): boolean => typeof amount !== 'number' && Math.abs(Number(amount)) > 2 ** 31;
  if (change?.$mul !== undefined || amounts.some(([, amount]) => isLarge(amount))) return undefined;
  return amounts.flatMap(([stored]) => {
    const path = stored.replace(/\.\$(\[\w*\])?(?=\.|$)/g, '');
    return [{ [path]: { $gt: LARGE } }, { [path]: { $lt: -LARGE } }];
  });
}

async function mayNeedChecks(run: Run, { collation, statements, conditions }: Group): Promise<boolean> {
  const filter = {
    $and: [{ $or: statements.map((statement) => statement.filter) }, { $or: [...conditions.values()] }],
  };
  const options: Document = { ...readOptionsOf(run), projection: { _id: 1 } };
  if (collation !== undefined) options.collation = collation;
  try {
    return (await run.collection.findOne(filter, options)) !== null;
  } catch (error) {
    // A filter that the server refuses must fail its own operation, and not those before it.
    if (run.isInTransaction || !isServerError(error)) throw error;
    return true;
  }
}

/** The statements that need commands of their own, because of what their matches may hold. */
export async function screen(run: Run, statements: readonly Statement[]): Promise<Set<Statement>> {
  const alone = new Set<Statement>();
  const groups: Group[] = [];
  const open = new Map<string, Group>();
  for (const statement of isAnswered(run) ? statements : []) {
    const conditions = overflowConditions(statement);
    if (conditions === undefined || (conditions.length > 0 && isSolitary(statement.filter))) {
      alone.add(statement);
    } else if (conditions.length > 0) {
      const collation: unknown = statement.options.collation;
      const key = JSON.stringify(collation ?? null);
      const bytes = BSON.calculateObjectSize([statement.filter, conditions]);
      let group = open.get(key);
      if (
        group === undefined ||
        group.statements.length === STATEMENTS_PER_READ ||
        group.bytes + bytes > BYTES_PER_READ
      ) {
        groups.push((group = { collation, statements: [], conditions: new Map(), bytes: 0 }));
        open.set(key, group);
      }
      group.bytes += bytes;
      group.statements.push(statement);
      for (const condition of conditions) group.conditions.set(JSON.stringify(condition), condition);
    }
  }
  for (const group of groups) {
    if (await mayNeedChecks(run, group)) for (const statement of group.statements) alone.add(statement);
  }
  return alone;
}
