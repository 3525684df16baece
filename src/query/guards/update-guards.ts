import { describeType } from '../../codec/index.js';
import type { ClassSchema, FieldType } from '../../schema/index.js';
import type { ResolvedPath, Step } from '../path.js';
import type { Effect } from '../update-operators.js';
import { defaultHazardsOf } from './default-guards.js';
import { allOf, anyOf, elementsOf, entriesOf, type Expression, hasType, literal, not } from './expressions.js';
import { Fit, needsValue } from './fits.js';
import type { Guard } from './guard.js';
import { Untranslatable } from './matches.js';
import { type Hazard, hazardsOf, overflowWithin } from './operator-guards.js';
import { propertyPathOf, type Reach, storedPathOf } from './reach.js';

/** One path under one operator of an update, with its compiled operand. */
export interface Operation {
  readonly operator: string;
  readonly effect: Effect;
  readonly at: ResolvedPath;
  readonly operand: unknown;
  /** For the target of a `$rename`, the path that it takes its value from. */
  readonly from?: ResolvedPath;
}

interface KeyChanges {
  readonly steps: readonly Step[];
  readonly added: string[];
  readonly removed: string[];
}

/** An update of more paths, such as the counters of a histogram, would be slowed by a guard for each. */
const MANY_PATHS = 50;
/** The operators whose whole value is known, and so has been validated, before they are sent. */
const KNOWN_VALUE = ['$set', '$setOnInsert', '$unset', '$min', '$max', '$currentDate'];

/** Works out what the server must check of a document before an update's operators change it. */
export class UpdateGuards {
  readonly guards: Guard[] = [];
  /** The paths with a rule that the server cannot check. */
  readonly unchecked: ResolvedPath[] = [];
  readonly #schema: ClassSchema;
  readonly #reach: Reach;
  readonly #isWide: boolean;
  /** The stored paths that the update is sure to give a value, and their parents. */
  readonly #filled = new Set<string>();
  readonly #visited = new Set<string>();
  readonly #maps = new Map<string, KeyChanges>();

  constructor(schema: ClassSchema, operations: readonly Operation[], reach: Reach, isStrict: boolean) {
    this.#schema = schema;
    this.#reach = reach;
    this.#isWide = operations.length > MANY_PATHS;
    const onMatch = operations.filter(({ operator }) => operator !== '$setOnInsert');
    for (const { at } of onMatch.filter(creates)) {
      at.steps.forEach((_, index) => this.#filled.add(storedPathOf(at.steps.slice(0, index + 1))));
    }
    for (const operation of operations) if (escapesRules(operation)) this.unchecked.push(operation.at);
    for (const operation of onMatch) this.#addOperation(operation);
    if (isStrict) for (const operation of onMatch) this.#addDefaults(operation);
    for (const changes of this.#maps.values()) this.#addSizes(changes);
  }

  #addOperation(operation: Operation): void {
    const { operator, at, operand, from } = operation;
    const holder = at.steps.at(-2)?.type;
    const sharesTest = this.#isWide && operator === '$inc' && at.type.kind === 'number' && holder && 'of' in holder;
    for (const hazard of hazardsOf(operator, at, operand)) {
      if (hazard.isRemote === true && sharesTest === true) this.#addOverflowWithin(at.steps.slice(0, -1), holder);
      else this.#add(at, at.steps, hazard);
    }
    // A $rename does nothing where its source is missing.
    const applies = from === undefined || this.#reach.any(from.steps, (value) => not(hasType(value, 'missing')));
    if (from !== undefined) this.#addMoved(from, at);

    at.steps.forEach((step, index) => {
      const [parent, own] = [at.steps.slice(0, index), at.steps.slice(0, index + 1)];
      const isLast = index === at.steps.length - 1;
      if (step.kind === 'key') this.#noteKey(parent, step.name, operation, isLast);
      const stored = storedPathOf(own);
      if (!(creates(operation) || from !== undefined) || this.#visited.has(stored)) return;
      this.#visited.add(stored);
      if (step.kind === 'index') for (const hazard of this.#indexHazards(parent, step)) this.#add(at, parent, hazard);
      if (step.type.kind !== 'embedded' || isLast) return;
      const { schema } = step.type;
      const lacking = schema.fields.filter(
        (field) => !this.#filled.has(`${stored}.${field.stored}`) && field !== at.steps[index + 1]?.field,
      );
      const names = lacking.filter((field) => needsValue(schema, field)).map(({ property }) => property);
      if (names.length === 0) return;
      const message = `does not exist, and would be created without ${names.join(' and ')}; set the whole of it`;
      this.#add(at, own, { message, isBroken: (value) => allOf([hasType(value, 'missing'), applies]) });
    });
  }

  #addDefaults({ operator, at, operand }: Operation): void {
    for (const { steps, ...hazard } of defaultHazardsOf(this.#schema, at.steps, operator, operand)) {
      const key = `${storedPathOf(steps)}.$default`;
      if (!this.#visited.has(key)) this.#add(undefined, steps.slice(0, -1), hazard, steps);
      this.#visited.add(key);
    }
  }

  #addOverflowWithin(steps: readonly Step[], type: FieldType): void {
    const stored = `${storedPathOf(steps)}.$*`;
    if (!this.#visited.has(stored)) this.#add(undefined, steps, overflowWithin(type));
    this.#visited.add(stored);
  }

  /** The server fills a gap with nulls, and where the array is missing, it creates an object with the index as a key. */
  #indexHazards(parent: readonly Step[], step: Step): Hazard[] {
    const array = storedPathOf(parent);
    const index = Number(step.name);
    const length = (value: string): Expression => ({ $size: elementsOf(value) });
    const hazards: Hazard[] = [];
    if (!this.#filled.has(`${array}.${index - 1}`)) {
      hazards.push({
        message: `has no element ${index}; use $push to add one`,
        isBroken: (value) =>
          anyOf([not({ $isArray: [value] }), step.type.kind !== 'object' && { $lt: [length(value), index] }]),
      });
    }
    const { kind, field } = parent.at(-1) as Step;
    const { maxLength = Infinity } = field.rules;
    if (kind === 'field' && index >= maxLength) {
      const message = `must have a length of at most ${maxLength}`;
      hazards.push({ message, isBroken: (value) => ({ $lte: [length(value), index] }) });
    }
    return hazards;
  }

  #addMoved(from: ResolvedPath, to: ResolvedPath): void {
    const { kind, field, type } = to.steps.at(-1) as Step;
    if (kind === 'free') return;
    const holder = to.steps.at(-2)?.type;
    const owner = holder?.kind === 'embedded' ? holder.schema : this.#schema;
    const fit = new Fit(true);
    const isBroken = this.#reach.any(from.steps, (value) => {
      const fits = kind === 'field' ? fit.field(owner, field, value) : fit.item(type, value, field.rules);
      return allOf([not(hasType(value, 'missing')), not(fits)]);
    });
    const message = `must be ${describeType(type)} that keeps the field's rules, and the value to be moved is not`;
    this.guards.push({ path: propertyPathOf(to.steps), message, isBroken });
  }

  #noteKey(steps: readonly Step[], key: string, operation: Operation, isLast: boolean): void {
    const { kind, field } = steps.at(-1) as Step;
    if (kind !== 'field' || (field.rules.minLength ?? field.rules.maxLength) === undefined) return;
    const stored = storedPathOf(steps);
    const changes = this.#maps.get(stored) ?? { steps, added: [], removed: [] };
    this.#maps.set(stored, changes);
    if (creates(operation) || operation.from !== undefined) changes.added.push(key);
    else if (operation.effect === 'removes' && isLast) changes.removed.push(key);
  }

  #addSizes({ steps, added, removed }: KeyChanges): void {
    const { field } = steps.at(-1) as Step;
    const limits = [
      ['$gt', 'most', added.length > 0 ? field.rules.maxLength : undefined],
      ['$lt', 'least', field.rules.minLength],
    ] as const;
    for (const [beyond, word, bound] of limits) {
      if (bound === undefined) continue;
      const isBroken = (value: string): Expression => {
        const keys = entriesOf(value, 'k');
        const after = { $size: { $setDifference: [{ $setUnion: [keys, literal(added)] }, literal(removed)] } };
        const isNew = added.length > 0 && hasType(value, 'missing');
        return allOf([{ [beyond]: [after, bound] }, anyOf([isNew, { [beyond]: [after, { $size: keys }] }])]);
      };
      this.#add(undefined, steps, { message: `must have a length of at ${word} ${bound}`, isBroken });
    }
  }

  #add(at: ResolvedPath | undefined, steps: readonly Step[], hazard: Hazard, named = steps): void {
    const { message, isRemote = false } = hazard;
    try {
      const isBroken = this.#reach.any(steps, (value) => hazard.isBroken(value));
      if (isBroken !== false) this.guards.push({ path: propertyPathOf(named), message, isBroken, isRemote });
      if (at !== undefined && !isRemote && this.#reach.mayMisplace(this.#schema, steps)) this.unchecked.push(at);
    } catch (error) {
      if (!(error instanceof Untranslatable)) throw error;
      if (at !== undefined && !isRemote) this.unchecked.push(at);
    }
  }
}

function creates({ effect }: Operation): boolean {
  return effect === 'assigns' || effect === 'creates';
}

/** Whether the operation changes a value that a rule must see, and that rule runs only in the program. */
function escapesRules({ operator, at, from }: Operation): boolean {
  const { rules } = at.field;
  const last = at.steps.at(-1) as Step;
  if (at.steps.slice(0, -1).some(({ kind, field }) => kind === 'field' && field.rules.validate !== undefined))
    return true;
  if (operator === '$bit' && (rules.min ?? rules.max ?? rules.enum) !== undefined) return true;
  if (from !== undefined && rules.match !== undefined && String(rules.match) !== String(from.field.rules.match))
    return true;
  if (last.kind !== 'field' || rules.validate === undefined || KNOWN_VALUE.includes(operator)) return false;
  return operator !== '$rename' || (from !== undefined && from.field.rules.validate !== rules.validate);
}
