import fc from 'fast-check';
import type { Propagation } from 'tacit-odm';
import { often, weighted } from './arbitraries.js';

/** Few enough that programs collide with themselves. The first half exist at the start. */
export const ITEMS = [0, 1, 2, 3, 4, 5];
export const OUTERS = [0, 1];
export const START = 100;

export type Refusal = 'VALIDATION_FAILED' | 'INVALID_FILTER' | 'NOT_FOUND';
export type Write = { do: 'create' | 'save' | 'delete' | 'invalid'; id: number; amount: number };

export interface Scope {
  do: 'scope';
  form: 'callback' | 'decorator' | 'manual';
  propagation: Propagation | undefined;
  retries: number;
  using: number[];
  /** How many of its commits are answered with NoSuchTransaction. */
  lostCommits: number;
  rollsBack: boolean;
  body: Step[];
}

export type Step =
  | Scope
  | { do: 'writes'; writes: Write[] }
  | { do: 'update'; id: number | undefined; amount: number }
  | { do: 'outer'; which: number; edit: 'add' | 'set' | 'none'; amount: number }
  | { do: 'rival'; which: number }
  | { do: 'conflict'; times: number }
  | { do: 'refused'; code: Refusal }
  | { do: 'callback'; on: 'afterCommit' | 'afterRollback'; throws: boolean }
  | { do: 'read' | 'throw' | 'leak' }
  | { do: 'try' | 'outside'; body: Step[] };

const step = (kind: Step['do'], fields: Record<string, fc.Arbitrary<unknown>> = {}) =>
  fc.record({ do: fc.constant(kind), ...fields }, { noNullPrototype: true }) as fc.Arbitrary<Step>;

const id = fc.constantFrom(...ITEMS);
const which = fc.constantFrom(...OUTERS);
const amount = fc.integer({ min: 1, max: 9 });
const write = fc.record(
  { do: often([8, 'save'], [4, 'create'], [3, 'delete'], [1, 'invalid']), id, amount },
  { noNullPrototype: true },
);
const writes = (minLength: number, maxLength: number) =>
  step('writes', { writes: fc.uniqueArray(write, { minLength, maxLength, selector: (each) => each.id }) });

const rival = step('rival', { which });
const outer = step('outer', { which, edit: often([3, 'add'], [3, 'set'], [1, 'none']), amount });
const simple = weighted(
  [5, writes(1, 1)],
  [3, writes(2, 5)],
  [2, step('update', { id: fc.option(id, { nil: undefined, freq: 2 }), amount })],
  [2, step('read')],
  [4, outer],
  [2, step('conflict', { times: often([3, 1], [1, 2]) })],
  [4, step('callback', { on: fc.constantFrom('afterCommit', 'afterRollback'), throws: often([4, false], [1, true]) })],
  [1, step('leak')],
);
const failing = fc.oneof(
  step('throw'),
  step('refused', { code: fc.constantFrom('VALIDATION_FAILED', 'INVALID_FILTER', 'NOT_FOUND') }),
);
const caught = (inner: fc.Arbitrary<Step>) => inner.map((each): Step => ({ do: 'try', body: [each] }));

function body(depth: number): fc.Arbitrary<Step[]> {
  const choices: [number, fc.Arbitrary<Step>][] = [
    [14, simple],
    [3, caught(simple)],
    [depth === 2 ? 1 : 2, failing],
    [1, caught(failing)],
  ];
  if (depth > 0) {
    const inner = body(depth - 1);
    const nested = scope(
      inner,
      often(
        [2, undefined],
        [4, 'required'],
        [4, 'requires_new'],
        [1, 'mandatory'],
        [1, 'supports'],
        [1, 'not_supported'],
        [1, 'never'],
      ),
    );
    choices.push([2, nested], [4, caught(nested)], [1, step('outside', { body: inner })]);
  }
  return fc.array(weighted(...choices), { minLength: 1, maxLength: 3 + depth, size: 'max' });
}

function scope(steps: fc.Arbitrary<Step[]>, propagation: fc.Arbitrary<Propagation | undefined>) {
  return step('scope', {
    form: often([2, 'callback'], [1, 'decorator'], [1, 'manual']),
    propagation,
    retries: often([6, 3], [1, 1], [1, 0]),
    using: weighted([1, fc.constant<number[]>([])], [1, fc.subarray(OUTERS)]),
    lostCommits: often([5, 0], [2, 1], [1, 2]),
    rollsBack: often([9, false], [1, true]),
    body: steps,
  }).map((each) => {
    // A manual begin always leads into a transaction, so the other propagations have no manual form.
    const { form, propagation } = each as Scope;
    const begins = propagation === undefined || propagation === 'required' || propagation === 'requires_new';
    return form === 'manual' && !begins ? { ...each, form: 'callback' as const } : each;
  });
}

const outermost = scope(
  body(2),
  often([12, undefined], [2, 'requires_new'], [1, 'mandatory'], [1, 'supports'], [1, 'not_supported'], [1, 'never']),
);

export const programs = fc.array(weighted([6, outermost], [1, rival], [1, outer]).map(attempted), {
  minLength: 1,
  maxLength: 4,
  size: 'max',
});

function attempted(each: Step): Step {
  return { do: 'try', body: [each] };
}
