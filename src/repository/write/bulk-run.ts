import {
  type AnyBulkWriteOperation,
  type BulkWriteResult,
  type Document,
  MongoBulkWriteError,
  type WriteError,
} from 'mongodb';
import { isBulkWriteError, ValidationError, type ValidationIssue } from '../../errors/index.js';
import { guardedFilter } from '../../query/index.js';
import { apply, mayHaveLostRace, UPSERT_TRIES } from './apply.js';
import { screen } from './bulk-screen.js';
import { explained } from './operator-failures.js';
import {
  issueIn,
  OTHER_VERSION,
  Refusal,
  ruleGuardsOf,
  type Run,
  staleReplacement,
  type Statement,
} from './statement.js';

/** One write of a `bulkWrite`: a document to insert, or a statement. */
export type BulkItem =
  | { readonly document: Document; readonly statement?: undefined }
  | { readonly statement: Statement; readonly reach: 'One' | 'Many' };

/** The item in the driver's shape. */
export function operationOf(item: BulkItem, filter?: Document, upsert?: boolean): AnyBulkWriteOperation {
  if (item.statement === undefined) return { insertOne: { document: item.document } };
  const { kind, change, options, guards = [] } = item.statement;
  const body: Document = { ...options, filter: filter ?? item.statement.filter };
  if (upsert !== undefined) body.upsert = upsert;
  else if (options.upsert !== true) body.filter = guardedFilter(item.statement.filter, guards);
  if (change !== undefined) body[kind === 'replace' ? 'replacement' : 'update'] = change;
  return { [kind + item.reach]: body } as AnyBulkWriteOperation;
}

/** A statement with an audit, and an upsert whose rules are checked against a match, take commands of their own. */
function alwaysGoesAlone(statement: Statement): boolean {
  if (statement.audit !== undefined) return true;
  if (statement.options.upsert !== true) return false;
  return statement.insertIssues !== undefined || ruleGuardsOf(statement).length > 0;
}

const COUNTS = ['nInserted', 'nUpserted', 'nMatched', 'nModified', 'nRemoved'] as const;

/** Sends the items of one `bulkWrite` in as few bulks as it can, and reports as if there had been one. */
export class BulkRun {
  readonly #run: Run;
  readonly #items: readonly BulkItem[];
  readonly #isOrdered: boolean;
  readonly #counts = { nInserted: 0, nUpserted: 0, nMatched: 0, nModified: 0, nRemoved: 0 };
  readonly #insertedIds: Document[] = [];
  readonly #upserted: Document[] = [];
  readonly #failures: WriteError[] = [];
  readonly #issues: ValidationIssue[] = [];
  #screenedOut: ReadonlySet<Statement> = new Set();
  #last: BulkWriteResult | undefined;

  constructor(run: Run, items: readonly BulkItem[]) {
    this.#run = run;
    this.#items = items;
    this.#isOrdered = run.options.ordered !== false;
  }

  /** `redact` makes a driver's error fit to be the cause of a `ValidationError`. */
  async send(redact: (error: unknown) => unknown): Promise<BulkWriteResult> {
    const sharing = this.#items.flatMap(({ statement }) => (statement && !alwaysGoesAlone(statement) ? statement : []));
    this.#screenedOut = await screen(this.#run, sharing);
    for (const positions of this.#bulks()) {
      await this.#sendBulk(positions);
      const hasFailed = this.#failures.length + this.#issues.length > 0;
      if (hasFailed && (this.#isOrdered || this.#run.isInTransaction)) break;
    }
    const [first] = this.#failures.sort((a, b) => a.index - b.index);
    const failure =
      first &&
      new MongoBulkWriteError(
        { message: first.errmsg ?? '', code: first.code, writeErrors: this.#failures },
        this.#total(),
      );
    if (this.#issues.length > 0) {
      const error = this.#refusal();
      throw failure === undefined ? error : Object.assign(error, { cause: redact(failure) });
    }
    if (failure !== undefined) throw failure;
    return this.#total();
  }

  #refusal(): Error {
    const { name } = this.#run.schema;
    if (this.#issues.some(({ message }) => message !== OTHER_VERSION))
      return new ValidationError(`A list of ${name}`, this.#issues);
    const positions = this.#issues.map(({ path }) => Number.parseInt(path));
    const listed = positions.slice(0, 20).join(', ') + (positions.length > 20 ? ', …' : '');
    return staleReplacement(`Operation ${listed} of bulkWrite: The replacement for ${name}`);
  }

  #goesAlone({ statement }: BulkItem): boolean {
    return statement !== undefined && (alwaysGoesAlone(statement) || this.#screenedOut.has(statement));
  }

  #bulks(): number[][] {
    const bulks: number[][] = [];
    let open: number[] | undefined;
    for (const [position, item] of this.#items.entries()) {
      const isAlone = this.#goesAlone(item);
      if (isAlone || open === undefined) bulks.push((open = []));
      open.push(position);
      if (isAlone) open = undefined;
    }
    return bulks;
  }

  async #sendBulk(all: readonly number[]): Promise<void> {
    const tries = new Map<number, number>();
    for (let positions = all; positions.length > 0;) {
      const failures = await this.#failuresOf(positions);
      const again: number[] = [];
      for (const failure of failures) {
        const position = positions[failure.index] as number;
        const item = this.#items[position] as BulkItem;
        const count = (tries.get(position) ?? 0) + 1;
        tries.set(position, count);
        const isRace = item.statement && mayHaveLostRace(this.#run, item.statement, item.reach, failure.code);
        if (isRace === true && count < UPSERT_TRIES) again.push(position);
        else this.#fail(position, failure);
      }
      positions = this.#isOrdered && again[0] !== undefined ? positions.slice(positions.indexOf(again[0])) : again;
    }
  }

  /** Sends one bulk, and gives the writes that the server refused. */
  async #failuresOf(positions: readonly number[]): Promise<WriteError[]> {
    const { collection, options, isInTransaction } = this.#run;
    const items = positions.map((position) => this.#items[position] as BulkItem);
    const first = items[0] as BulkItem;
    try {
      const result =
        first.statement !== undefined && this.#goesAlone(first)
          ? await apply(this.#runOf(first.statement), first.statement, {
              reach: first.reach,
              send: (filter, upsert) => collection.bulkWrite([operationOf(first, filter, upsert)], options),
              hasMatched: ({ matchedCount }) => matchedCount > 0,
              upsertedIds: ({ upsertedIds }) => Object.values<unknown>(upsertedIds),
            })
          : await collection.bulkWrite(
              items.map((item) => operationOf(item)),
              options,
            );
      this.#add(positions, result);
      return [];
    } catch (error) {
      if (error instanceof Refusal) {
        if (error.cause !== undefined) throw error.cause;
        for (const issue of error.issues) this.#addIssue(positions[0] as number, issue);
        return [];
      }
      if (!isBulkWriteError(error)) throw error;
      this.#add(positions, error.result);
      const failures = error.result.getWriteErrors();
      const isLabelled = failures[0]?.code === error.code && error.errorLabels.length > 0;
      // In a transaction, the first refusal aborts, and the later failures only report that.
      if (isInTransaction && failures.length > 0 && !isLabelled) return failures.slice(0, 1);
      const isRefusal = failures.some(({ code }) => code === error.code) && !error.result.getWriteConcernError();
      if (isRefusal && !isInTransaction) return failures;
      for (const failure of failures) this.#fail(positions[failure.index] as number, failure);
      throw Object.assign(error, { result: this.#total() });
    }
  }

  /** The reads around a statement must match what the statement matches. */
  #runOf({ options }: Statement): Run {
    return { ...this.#run, options: { ...this.#run.options, ...options } };
  }

  #add(positions: readonly number[], result: BulkWriteResult): void {
    const raw = result.getRawResponse();
    for (const name of COUNTS) this.#counts[name] += Number(raw[name]);
    const failed = new Set(result.getWriteErrors().map(({ index }) => index));
    const [end = Infinity] = this.#isOrdered ? failed : [];
    // In an unordered bulk, driver 6 gives each id its place among the inserts, not among all the writes.
    const inserts = positions.flatMap((position, index) => (this.#items[position]?.statement ? [] : index));
    for (const [nth, { _id }] of (raw.insertedIds as { _id: unknown }[]).entries()) {
      const index = inserts[nth] as number;
      if (index < end && !failed.has(index)) this.#insertedIds.push({ index: positions[index], _id });
    }
    for (const [index, _id] of Object.entries<unknown>(result.upsertedIds))
      this.#upserted.push({ index: positions[Number(index)], _id });
    this.#last = result;
  }

  #fail(position: number, failure: WriteError): void {
    const { statement } = this.#items[position] as BulkItem;
    const issue = statement && issueIn(statement, failure.code, failure.errmsg);
    if (issue !== undefined) this.#addIssue(position, issue);
    else
      Object.assign(failure.err, {
        errmsg: explained(this.#run.target, statement?.change, failure.code, failure.errmsg ?? ''),
      });
    failure.err.index = position;
    this.#failures.push(failure);
  }

  #addIssue(position: number, { path, message }: ValidationIssue): void {
    this.#issues.push({ path: `${position}.${path}`, message });
  }

  /** The driver exports the class of its result as a type alone. */
  #total(): BulkWriteResult {
    const last = this.#last as BulkWriteResult;
    const raw = {
      ...last.getRawResponse(),
      ...this.#counts,
      insertedIds: this.#insertedIds,
      upserted: this.#upserted,
      writeErrors: this.#failures,
    };
    return new (last.constructor as new (raw: Document, isOrdered: boolean) => BulkWriteResult)(raw, false);
  }
}
