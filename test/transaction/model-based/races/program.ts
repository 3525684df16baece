import fc from 'fast-check';
import { often, weighted } from '../arbitraries.js';

/** Few enough that transactions collide. */
export const ACCOUNTS = [0, 1, 2];

/** Where an instance comes from: loaded in each attempt, loaded once and cached, loaded before, or in `using`. */
export type Source = 'inside' | 'cached' | 'outside' | 'using';

/** Each step that writes has a number of its own, which it leaves in the data. */
export type Step = { id: number } & (
  | { do: 'insert' | 'read' | 'throw' | 'signal' | 'saveDraft' | 'duplicate' }
  | { do: 'book'; locksFirst: boolean }
  | { do: 'push'; account: number }
  | { do: 'save'; account: number; source: Source }
  | { do: 'setOnce'; source: Source }
  | { do: 'pause'; ms: number }
  | { do: 'hooked'; by: 'create' | 'findOrCreate'; at: 'validator' | 'beforeSave' | 'afterSave'; body: Step[] }
  | { do: 'parallel' | 'unawaited'; body: Step[] }
  | { do: 'scope'; propagation: 'required' | 'nested'; fails: boolean; body: Step[] }
);

export interface TransactionJob {
  id: number;
  do: 'transaction';
  /** `handle` gets its transaction from a wrapper and uses `run`. The last three never enter theirs. */
  form: 'callback' | 'decorator' | 'manual' | 'handle' | 'begunInAll' | 'begunInRace' | 'begunInWrapper';
  timeoutMS: number | undefined;
  retries: number | undefined;
  commitRetries: number | undefined;
  /** Whether the manual form answers `COMMIT_UNKNOWN` with another commit. */
  commitsAgain: boolean;
  /** An idempotency key, which other jobs may have too. Only the callback and the decorator use it. */
  key: string | undefined;
  body: Step[];
}

export type Job = TransactionJob | { id: number; do: 'insert' };

export interface Fault {
  on: 'commit' | 'statement' | 'abort';
  /** How many such commands pass first, and how many in a row are hit. */
  after: number;
  times: number;
  how:
    | 'loseRequest'
    | 'loseReply'
    | 'delayRequest'
    | 'delayReply'
    | 'silence'
    | 'transientError'
    | 'refusal'
    | 'routerError'
    | 'writeConcernError'
    | 'rival';
}

export interface Program {
  client: 'plain' | 'strictApi' | 'loadBalanced' | 'noAdaptiveRetries' | 'smallPool';
  /** Actors run at the same time, and each runs its jobs in order. */
  actors: { session: 'none' | 'own' | 'shared'; jobs: Job[] }[];
  faults: Fault[];
}

const record = <T>(fields: Record<string, fc.Arbitrary<unknown>>) =>
  fc.record(fields, { noNullPrototype: true }) as fc.Arbitrary<T>;
const step = (kind: Step['do'], fields: Record<string, fc.Arbitrary<unknown>> = {}) =>
  record<Step>({ do: fc.constant(kind), ...fields });
const several = <T>(each: fc.Arbitrary<T>, minLength: number, maxLength: number) =>
  fc.array(each, { minLength, maxLength, size: 'max' });

const account = fc.constantFrom(...ACCOUNTS);
const source = fc.constantFrom('inside', 'cached', 'outside', 'using');
const insert = step('insert');
const write = fc.oneof(insert, step('push', { account }));
const hooked = (inner: fc.Arbitrary<Step>) =>
  step('hooked', {
    by: fc.constantFrom('create', 'findOrCreate'),
    at: fc.constantFrom('validator', 'beforeSave', 'afterSave'),
    body: several(inner, 1, 2),
  });
const call = weighted([5, write], [1, step('read')], [1, hooked(weighted([3, write], [1, hooked(write)]))]);

const save = step('save', { account, source });
const book = step('book', { locksFirst: fc.boolean() });
const scope = (inner: fc.Arbitrary<Step>) =>
  weighted(
    [
      1,
      step('scope', {
        propagation: fc.constant('required'),
        fails: often([3, false], [1, true]),
        body: several(inner, 1, 2),
      }),
    ],
    [
      3,
      step('scope', {
        propagation: fc.constant('nested'),
        fails: often([1, false], [2, true]),
        body: several(inner, 1, 3),
      }),
    ],
  );
const scoped = weighted([6, call], [2, save], [1, book], [1, step('duplicate')]);

const anyStep = weighted(
  [8, call],
  [5, save],
  [2, book],
  [3, step('setOnce', { source })],
  [1, step('saveDraft')],
  [2, step('parallel', { body: several(call, 2, 4) })],
  [1, step('unawaited', { body: several(write, 1, 3) })],
  [4, scope(weighted([6, scoped], [1, scope(scoped)]))],
  [1, step('pause', { ms: fc.constantFrom(1, 10, 60) })],
  [1, fc.oneof(step('throw'), step('signal'))],
);

const transaction = (form: fc.Arbitrary<TransactionJob['form']>, body: fc.Arbitrary<Step[]>) =>
  record<Job>({
    do: fc.constant('transaction'),
    form,
    timeoutMS: often([6, undefined], [1, 15], [1, 50], [1, 150]),
    retries: often([6, undefined], [1, 1], [1, 0]),
    commitRetries: often([3, undefined], [1, 0]),
    commitsAgain: fc.boolean(),
    key: often([5, undefined], [2, 'a'], [1, 'b']),
    body,
  });

const job = weighted(
  [24, transaction(often([5, 'callback'], [1, 'decorator'], [2, 'manual'], [1, 'handle']), several(anyStep, 1, 4))],
  [
    1,
    transaction(
      fc.constantFrom('begunInAll', 'begunInRace', 'begunInWrapper'),
      several(weighted([3, insert], [1, step('throw')]), 1, 3),
    ),
  ],
  [8, record<Job>({ do: fc.constant('insert') })],
);

function fault(withSilence: boolean) {
  const network = fc.constantFrom('loseRequest', 'loseReply', 'delayRequest', 'delayReply', 'transientError');
  const answers = fc.constantFrom('refusal', 'routerError', 'writeConcernError');
  const times = often([3, 1], [2, 2], [1, 3]);
  const atCommit = (how: fc.Arbitrary<string>, count: fc.Arbitrary<number> = times) =>
    record<Fault>({ on: fc.constant('commit'), after: fc.nat(2), times: count, how });
  return weighted(
    [20, record<Fault>({ on: fc.constant('statement'), after: fc.nat(12), times, how: network })],
    [20, atCommit(network)],
    [12, atCommit(answers)],
    [12, record<Fault>({ on: fc.constant('abort'), after: fc.nat(1), times, how: fc.constant('rival') })],
    [withSilence ? 1 : 0, atCommit(fc.constant('silence'), fc.constant(1))],
  );
}

/** Gives every job and step its number. The copy keeps apart the steps that fast-check shares. */
function numbered(program: Program): Program {
  let next = 0;
  return JSON.parse(JSON.stringify(program), (_, value) => (value?.do ? { id: ++next, ...value } : value));
}

/** A save assigns the whole list, so it would overwrite what its own transaction had put there by another way. */
function withoutOwnOverwrites(program: Program) {
  for (const steps of jobsOf(program).map(stepsOf)) {
    const writes = steps.filter((each) => 'account' in each);
    for (const each of writes) {
      const isAlone = writes.every((other) => other === each || other.account !== each.account);
      if (!isAlone) Object.assign(each, { do: 'push', source: undefined });
    }
  }
  return program;
}

/** A silence outlasts the ten seconds that Tacit waits for a commit's answer, so a quick run leaves it out. */
export const programs = (withSilence: boolean) =>
  record<Program>({
    client: often([4, 'plain'], [1, 'strictApi'], [1, 'loadBalanced'], [1, 'noAdaptiveRetries'], [1, 'smallPool']),
    actors: several(record({ session: often([2, 'none'], [1, 'own'], [1, 'shared']), jobs: several(job, 1, 3) }), 1, 3),
    faults: several(fault(withSilence), 0, 3),
  })
    .map(numbered)
    .map(withoutOwnOverwrites);

/** The same program for release 0.1, which has no keys, named locks or savepoints. */
export function withoutLaterFeatures(program: Program): Program {
  return JSON.parse(JSON.stringify(program), (name, value) => {
    if (name === 'key') return undefined;
    return value === 'nested' ? 'required' : value === 'book' ? 'insert' : value;
  });
}

export const keyOf = (job: Job) =>
  job.do === 'transaction' && (job.form === 'callback' || job.form === 'decorator') ? job.key : undefined;

/** Whether the step is a scope that ends in an error, which the step catches. */
export const isFailingScope = (step: Step) =>
  step.do === 'scope' && (step.fails || step.body.some((each) => each.do === 'duplicate'));

export const jobsOf = (program: Program) => program.actors.flatMap(({ jobs }) => jobs);

/** The steps at any depth, without those inside a step that `skips` picks. */
export function flatten(steps: Step[], skips: (step: Step) => boolean = () => false): Step[] {
  return steps.flatMap((each) => (skips(each) ? [] : [each, ...('body' in each ? flatten(each.body, skips) : [])]));
}

export const stepsOf = (job: Job) => (job.do === 'insert' ? [job] : flatten(job.body));
