import type { Document } from 'mongodb';
import { idKey, knownId } from '../../gateway/index.js';
import { both } from '../../query/index.js';
import type { Attempt } from '../../transaction/index.js';
import { ChangeSet, sendEffects } from './change-set.js';
import { applyDeleteRules } from './delete-rules.js';
import { forgetParents, requireParents } from './parents.js';
import type { WriteRequest } from './request.js';
import { type FilterStatement, predictorOf, readCandidates, readMatches } from './statements.js';
import type { Row, Table } from './table.js';

/** One write under the rules of its table's foreign keys, in one attempt. */
export class Enforcement<Result> {
  readonly #table: Table;
  readonly #request: WriteRequest<Result>;
  readonly #attempt: Attempt;
  readonly #changes = new ChangeSet();

  constructor(table: Table, request: WriteRequest<Result>, attempt: Attempt) {
    this.#table = table;
    this.#request = request;
    this.#attempt = attempt;
  }

  /** `onQueued` is called if the last command is in the attempt's queue before its answer has come. */
  async run(onQueued?: () => void): Promise<Result> {
    const table = this.#table;
    const { statements, options } = this.#request;
    const inserted = statements.flatMap((statement) => (statement.kind === 'insert' ? statement.documents : []));
    const others = statements.filter((statement) => statement.kind !== 'insert');
    const [only] = others;
    if (only === undefined) {
      for (const document of inserted) this.#changes.addWritten(table, undefined, document);
      return await this.#checkThenWrite(undefined, onQueued);
    }
    forgetParents(this.#attempt);
    // Under a collation, an id may match other documents than its own.
    if (statements.length > 1 || only.options?.collation !== undefined) {
      return await this.#writeThenCheck(await readCandidates(table, others, options), inserted, undefined);
    }
    const rows = await readMatches(table, { ...only, options: { ...options, ...only.options } });
    if (rows.length === 0 && only.options?.upsert === true) return await this.#writeThenCheck([], [], undefined);
    const predict = predictorOf(table, only);
    if (predict === undefined) return await this.#writeThenCheck(rows, [], pinned(only, rows));
    for (const row of rows) {
      const after = predict(row);
      this.#changes.addWritten(table, row, after && table.withDefaults(after));
    }
    return await this.#checkThenWrite(pinned(only, rows), onQueued);
  }

  /** A violation that is found before the write leaves the ambient transaction able to go on. */
  async #checkThenWrite(filter: Document | undefined, onQueued: (() => void) | undefined): Promise<Result> {
    const request = this.#request;
    await this.#check();
    const effects = this.#changes.effects();
    const sending = request.send(request.options, filter);
    if (effects.length === 0) onQueued?.();
    const result = await sending;
    if (request.wrote?.(result) ?? true) await sendEffects(effects);
    return result;
  }

  /** For writes whose outcome only the server knows. A violation then dooms the transaction. */
  async #writeThenCheck(rows: readonly Row[], inserted: readonly Row[], filter: Document | undefined): Promise<Result> {
    const table = this.#table;
    const request = this.#request;
    const result = await request.send(request.options, filter);
    const before = new Map(rows.map((row) => [idKey(row._id), row]));
    const ids = [
      ...[...before.values(), ...inserted].map(({ _id }): unknown => _id),
      ...(request.upsertedIds?.(result) ?? []),
    ];
    const found = ids.length === 0 ? [] : await table.read({ _id: { $in: ids } });
    const after = new Map(found.map((row) => [idKey(row._id), row]));
    for (const key of new Set([...before.keys(), ...after.keys()])) {
      this.#changes.addWritten(table, before.get(key), after.get(key));
    }
    await this.#check();
    await sendEffects(this.#changes.effects());
    return result;
  }

  async #check(): Promise<void> {
    await applyDeleteRules(this.#changes);
    await requireParents(this.#attempt, this.#changes);
  }
}

/** Keeps a write to the rows that were judged. It might pick another first match, or its filter might read the clock. */
function pinned({ filter, change, isMany }: FilterStatement, rows: readonly Row[]): Document | undefined {
  if (knownId(filter) !== undefined) return undefined;
  const ids = rows.map(({ _id }): unknown => _id);
  const pin = { _id: ids.length === 1 ? { $eq: ids[0] } : { $in: ids } };
  const operands = change === undefined || Array.isArray(change) ? [] : Object.values<Document>(change);
  const isPositional = operands
    .flatMap((paths) => Object.keys(Object(paths) as Document))
    .some((path) => path.includes('.$'));
  // A write of one document may need the filter for its shard key, and a positional path needs it for its element.
  return isMany && !isPositional ? pin : both(pin, filter);
}
