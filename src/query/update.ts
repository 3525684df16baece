import type { Document } from 'mongodb';
import type { Validation } from '../codec/index.js';
import { TacitError, type ValidationIssue } from '../errors/index.js';
import { type EntitySchema, sameType } from '../schema/index.js';
import { compileArrayFilters } from './array-filters.js';
import type { Guard } from './guards/guard.js';
import { breachOnInsert } from './guards/operator-guards.js';
import { Reach } from './guards/reach.js';
import { ResultCheck } from './guards/result-check.js';
import { type Operation, UpdateGuards } from './guards/update-guards.js';
import { resolveWithPositions, type ResolvedPath } from './path.js';
import { compilePipeline } from './pipeline.js';
import { checkKeepsClass, checkWritable } from './reserved.js';
import { suggest } from './suggest.js';
import { COPY_MARK, Trusted } from './trusted.js';
import { OPERATORS, checkRemovable, type Change, type Effect } from './update-operators.js';
import { seedsOf } from './seeds.js';
import { insertDefaults, type Write } from './upsert.js';
import { copiedTrusted, invalidUpdate, isPlainObject, keysOf, kindOf, quote } from './values.js';

/** Each guard takes several hundred bytes of a command's 16 MB. */
const MAX_GUARDS = 10_000;

export interface CompileUpdateOptions {
  upsert?: boolean | undefined;
  /** The compiled filter, whose equalities an upsert stores. */
  filter?: Document | undefined;
  arrayFilters?: readonly Document[] | undefined;
  /** False leaves the `@UpdatedAt` field alone. */
  touch?: boolean | undefined;
  /** The connection's `strictUpdates`. */
  strict?: boolean | undefined;
}

export interface CompiledUpdate {
  update: Document | Document[];
  arrayFilters?: Document[];
  /** What the filter must check of each match. */
  guards?: readonly Guard[];
  /** What a pipeline checks of its own result. */
  resultGuards?: readonly Guard[];
  /** What the program must check of the result. */
  resultCheck?: ResultCheck;
  /** The rules that the update breaks if it inserts, though it may be fine for a match. */
  insertIssues?: readonly ValidationIssue[];
}

/** An update as the server gets it. Values that break their field's rules go to `check`, which the caller finishes. */
export function compileUpdate(
  schema: EntitySchema,
  update: unknown,
  check: Validation,
  options: CompileUpdateOptions = {},
): CompiledUpdate {
  try {
    const syntax = Trusted.is(update) ? Trusted.open(update) : update;
    const upsertFilter = options.upsert === true ? (options.filter ?? {}) : undefined;
    if (Trusted.is(update) && Array.isArray(syntax)) {
      compileArrayFilters([], options.arrayFilters);
      return compilePipeline(schema, syntax, check, upsertFilter, options.touch !== false);
    }
    const isStrict = options.strict === true && !Trusted.is(update);
    return new UpdateCompiler(schema, check, upsertFilter, isStrict).compile(syntax, options);
  } catch (error) {
    // Paths and conditions are compiled by the filter's code.
    const shared =
      error instanceof TacitError && (error.code === 'INVALID_FILTER' || error.code === 'INVALID_ARGUMENT');
    throw shared ? invalidUpdate(error.message) : error;
  }
}

class UpdateCompiler {
  readonly #schema: EntitySchema;
  readonly #check: Validation;
  readonly #upsertFilter: Document | undefined;
  readonly #isStrict: boolean;
  readonly #label: string;
  readonly #operations: Operation[] = [];
  readonly #update: Record<string, Document> = {};
  readonly #writes: Write[] = [];
  readonly #positional: ResolvedPath[] = [];
  readonly #written = new Set<string>();
  readonly #parents = new Set<string>();

  constructor(schema: EntitySchema, check: Validation, upsertFilter: Document | undefined, isStrict: boolean) {
    this.#isStrict = isStrict;
    this.#schema = schema;
    this.#check = check;
    this.#upsertFilter = upsertFilter;
    this.#label = `The update for ${schema.name}`;
  }

  compile(update: unknown, { arrayFilters, filter = {}, touch = true }: CompileUpdateOptions): CompiledUpdate {
    const operators = this.#operatorsOf(update);
    for (const operator of Object.keys(operators)) this.#addOperator(operator, operators[operator]);

    const changes = Object.keys(this.#update).some((operator) => operator !== '$setOnInsert');
    if (!changes && (this.#upsertFilter === undefined || !('$setOnInsert' in operators))) {
      throw invalidUpdate(`${this.#label} changes nothing. Give it a field to change, or skip the call.`);
    }
    this.#addManaged(changes, touch);

    const result: CompiledUpdate = { update: this.#update };
    if (this.#positional.length > 0 || arrayFilters !== undefined) {
      const compiled = compileArrayFilters(this.#positional, arrayFilters);
      if (compiled.length > 0) result.arrayFilters = compiled;
    }
    if (!this.#check.failed) this.#addGuards(result, filter);
    return result;
  }

  #addGuards(result: CompiledUpdate, filter: Document): void {
    const reach = new Reach(filter, result.arrayFilters ?? []);
    const { guards, unchecked } = new UpdateGuards(this.#schema, this.#operations, reach, this.#isStrict);
    if (this.#isStrict && unchecked.length > 0) result.resultCheck = new ResultCheck(unchecked);
    if (guards.length > MAX_GUARDS) {
      throw invalidUpdate(
        `${this.#label} has the server check over ${MAX_GUARDS} rules. Split it into smaller updates.`,
      );
    }
    if (guards.length > 0) result.guards = guards;
    if (this.#upsertFilter === undefined) return;
    const seeds = seedsOf(filter);
    const issues = this.#operations.flatMap(({ operator, at, operand }) => {
      const message = breachOnInsert(operator, at, operand, seeds.get(at.stored));
      return message === undefined ? [] : { path: at.steps.map(({ name }) => name).join('.'), message };
    });
    if (issues.length > 0) result.insertIssues = issues;
  }

  #operatorsOf(update: unknown): Document {
    if (!isPlainObject(update)) {
      const remedy = Array.isArray(update) ? 'Wrap a pipeline in trusted().' : 'Pass { field: value }, or operators.';
      throw invalidUpdate(`${this.#label} must be a plain object, but is ${kindOf(update)}. ${remedy}`);
    }
    if (COPY_MARK in update) throw copiedTrusted(this.#label);
    const keys = keysOf(update, this.#label);
    const field = keys.find((key) => !key.startsWith('$'));
    if (field === undefined) return update;
    if (!keys.some((key) => key.startsWith('$'))) return { $set: update };
    throw invalidUpdate(`${this.#label} mixes operators with the field ${quote(field)}. Put the fields under $set.`);
  }

  #addOperator(operator: string, operands: unknown): void {
    const known = OPERATORS.get(operator);
    if (known === undefined && operator !== '$rename') {
      const remedy = suggest(operator, [...OPERATORS.keys(), '$rename']);
      throw invalidUpdate(`${this.#label} has the unknown operator ${quote(operator)}. ${remedy}`);
    }
    if (!isPlainObject(operands)) {
      throw invalidUpdate(`${this.#label} has ${kindOf(operands)} under ${operator}. Pass { path: value }.`);
    }
    for (const path of keysOf(operands, this.#label)) {
      const change = { operator, path, at: this.#target(operator, path), check: this.#check, isStrict: this.#isStrict };
      const operand: unknown = operands[path];
      if (operand === undefined) {
        throw invalidUpdate(
          `${operator} on ${change.at.label} got undefined. Leave it out, or remove the field with $unset.`,
        );
      }
      const compiled = known === undefined ? this.#renamed(change, operand) : known.compile(change, operand);
      const effect = known?.effect ?? 'removes';
      this.#claim(change.at, effect);
      this.#operations.push({ operator, effect, at: change.at, operand: compiled });
      this.#put(operator, change.at.stored, compiled);
    }
  }

  #target(operator: string, path: string): ResolvedPath {
    if (path === this.#schema.typeKey) checkWritable(this.#schema, path);
    const at = resolveWithPositions(this.#schema, path);
    if (at.spreads) {
      throw invalidUpdate(
        `${at.label} does not say which elements of the array to change. Add an index, $, $[] or $[name].`,
      );
    }
    checkKeepsClass(at);
    // An upsert may choose the id of the document that it inserts.
    if (operator !== '$setOnInsert' || at.stored !== '_id' || this.#upsertFilter === undefined) {
      checkWritable(this.#schema, at.stored);
    }
    return at;
  }

  #renamed(change: Change, path: unknown): string {
    const from = change.at;
    const to = this.#target(change.operator, path as string);
    if ([from, to].some((at) => at.steps.some(({ kind }) => kind === 'index' || kind === 'positional'))) {
      throw invalidUpdate(`$rename cannot move ${from.label} into or out of an array. Use a pipeline in trusted().`);
    }
    if (to.type.kind !== 'object' && !sameType(from.type, to.type)) {
      throw invalidUpdate(
        `$rename cannot move ${from.label} to ${to.label}, which has another type. Use $set and $unset.`,
      );
    }
    checkRemovable(change);
    this.#claim(to, 'skips');
    this.#operations.push({ operator: change.operator, effect: 'skips', at: to, operand: undefined, from });
    return to.stored;
  }

  // The server refuses two writes to one path too, but its error would doom the transaction.
  #claim(at: ResolvedPath, effect: Effect): void {
    const { stored, positional } = at;
    let clashes = this.#written.has(stored) || this.#parents.has(stored);
    for (let dot = stored.indexOf('.'); dot !== -1; dot = stored.indexOf('.', dot + 1)) {
      const parent = stored.slice(0, dot);
      clashes ||= this.#written.has(parent);
      this.#parents.add(parent);
    }
    if (clashes)
      throw invalidUpdate(`${this.#label} changes ${at.label} twice, whole or in part. Keep one of the changes.`);
    this.#written.add(stored);
    this.#writes.push({ stored, effect, positional });
    if (positional) this.#positional.push(at);
  }

  // With only $setOnInsert, a document that exists is not updated, so its version and timestamp stay.
  #addManaged(changes: boolean, touch: boolean): void {
    const { version, createdAt, variant, typeKey } = this.#schema;
    const updatedAt = touch ? this.#schema.updatedAt : undefined;
    if (changes && updatedAt !== undefined && this.#written.has(updatedAt.stored)) {
      const { $set, $currentDate } = this.#update;
      if (!(updatedAt.stored in { ...$set, ...$currentDate })) {
        throw invalidUpdate(`${this.#label} would keep ${updatedAt.property} from moving. Leave it out, or use $set.`);
      }
    }
    const now = new Date();
    this.#manage(changes ? '$inc' : '$setOnInsert', version?.stored, 1);
    this.#manage(changes ? '$set' : '$setOnInsert', updatedAt?.stored, now);
    if (this.#upsertFilter === undefined) return;

    if (createdAt !== undefined && seedsOf(this.#upsertFilter).get(createdAt.stored) == null) {
      this.#manage('$setOnInsert', createdAt.stored, now);
    }
    if (variant !== undefined) this.#manage('$setOnInsert', typeKey, variant);
    const defaults = insertDefaults(this.#schema, this.#upsertFilter, this.#writes, this.#check);
    if (!changes || Object.keys(defaults).length > 0)
      this.#update.$setOnInsert = { ...this.#update.$setOnInsert, ...defaults };
  }

  #manage(operator: string, stored: string | undefined, value: unknown): void {
    if (stored === undefined || this.#written.has(stored)) return;
    this.#writes.push({ stored, effect: 'assigns', positional: false });
    this.#put(operator, stored, value);
  }

  #put(operator: string, stored: string, value: unknown): void {
    (this.#update[operator] ??= {})[stored] = value;
  }
}
