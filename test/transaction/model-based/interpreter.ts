import type { Refusal, Scope, Step, Write } from './program.js';

/** What a program can do. Tacit is one world and the model is the other. */
export interface World {
  /** The current transaction's attempt, or undefined if there is no transaction. */
  attempt(): number | undefined;
  scope(scope: Scope, body: () => Promise<void>): Promise<void>;
  rollback(): Promise<void>;
  outside(body: () => Promise<void>): Promise<void>;
  /** Loads all the documents at once, then writes them all at once. */
  writes(writes: Write[]): Promise<PromiseSettledResult<unknown>[]>;
  update(id: number | undefined, amount: number): Promise<number>;
  read(): Promise<string>;
  outer(which: number): { value: number };
  saveOuter(which: number): Promise<unknown>;
  /** Another program changes an outer instance's document. */
  rival(which: number): Promise<void>;
  /** A write that the server answers with a write conflict. */
  conflict(): Promise<void>;
  /** Reads, then has the server answer the next commit with NoSuchTransaction. */
  loseCommit(): Promise<void>;
  refused(code: Refusal): Promise<unknown>;
  callback(on: 'afterCommit' | 'afterRollback', fn: () => void): void;
  /** A write that keeps the current context, to be made after that has ended. */
  leak(): () => Promise<unknown>;
  /** The errors that had no caller, and the data as another client sees it. */
  finish(): Promise<{ reported: unknown[]; items: string; outers: number[] }>;
}

interface Place {
  /** The leaked writes of the current transaction, if there is one. */
  leaks: (() => Promise<unknown>)[] | undefined;
  /** Whether a transaction further out is waiting for this work. */
  suspends: boolean;
  /**
   * Whether this transaction, or one that waits for it, has updated by filter. A clash with such a write is only
   * found by waiting, so the suspending work then writes no item.
   */
  wide: { own: boolean; suspended: boolean };
}

const apartFrom = ({ leaks, suspends, wide }: Place): Place => ({
  leaks: undefined,
  suspends: suspends || leaks !== undefined,
  wide: { own: false, suspended: wide.suspended || (wide.own && leaks !== undefined) },
});

function nameOf(error: any): string {
  const name = String(error.code ?? error.message);
  const showsCause = name === 'RETRIES_EXHAUSTED' || (name === 'TRANSACTION_DOOMED' && error.cause.code === 112);
  return showsCause ? `${name} (${nameOf(rootOf(error))})` : name;
}

const rootOf = (error: any): unknown => (error.cause ? rootOf(error.cause) : error);

/** Runs a program, and gives everything that it could observe, in order. */
export async function observe(program: Step[], world: World): Promise<string[]> {
  const seen: string[] = [];
  const faultsUsed = new Map<Step, number>();
  let serial = 0;

  function usesFault(step: Step, times: number) {
    const used = faultsUsed.get(step) ?? 0;
    faultsUsed.set(step, used + 1);
    return used < times;
  }

  async function attempt(label: string, work: () => Promise<unknown>) {
    try {
      await work();
      seen.push(`${label}: ok`);
    } catch (error) {
      seen.push(`${label}: ${nameOf(error)}`);
    }
  }

  async function runScope(step: Scope, place: Place) {
    const { propagation = 'required' } = step;
    const isInside = place.leaks !== undefined;
    const begins = propagation === 'requires_new' || (propagation === 'required' && !isInside);
    const leaves = begins || propagation === 'not_supported';
    const inner: Place = leaves ? { ...apartFrom(place), leaks: begins ? [] : undefined } : place;
    const writeLate = async () => {
      if (begins) for (const leak of inner.leaks!.splice(0)) await attempt('late write', leak);
    };
    const using = inner.leaks === undefined || inner.suspends ? [] : step.using;
    try {
      await world.scope({ ...step, using }, async () => {
        seen.push(`enter ${propagation}, attempt ${world.attempt()}`);
        await writeLate();
        await runAll(step.body, inner);
        if (!begins) return;
        if (step.rollsBack) await world.rollback();
        else if (usesFault(step, step.lostCommits)) await world.loseCommit();
      });
    } finally {
      seen.push(`leave, attempt ${world.attempt()}`);
      await writeLate();
    }
  }

  async function runWrites(writes: Write[]) {
    const results = await world.writes(writes);
    const errors = results.flatMap((result) => (result.status === 'rejected' ? [result.reason] : []));
    // The server does not say which write of a batch met the conflict.
    const conflict = errors.find((error) => error.code === 112);
    if (conflict) throw conflict;
    const outcomes = results.map((result) => (result.status === 'rejected' ? nameOf(result.reason) : 'ok'));
    seen.push(`writes: ${outcomes.join(', ')}`);
    if (errors.length > 0) throw errors[0];
  }

  async function run(step: Step, place: Place): Promise<unknown> {
    switch (step.do) {
      case 'scope':
        return runScope(step, place);
      case 'try':
        return attempt('try', () => runAll(step.body, place));
      case 'outside':
        return world.outside(() => runAll(step.body, apartFrom(place)));
      case 'writes':
        return place.wide.suspended || runWrites(step.writes);
      case 'update':
        if (place.wide.suspended) return;
        place.wide.own ||= step.id === undefined;
        return seen.push(`updated ${await world.update(place.suspends ? (step.id ?? 0) : step.id, step.amount)}`);
      case 'read':
        return seen.push(`read ${await world.read()}`);
      case 'outer': {
        if (place.suspends) return;
        const instance = world.outer(step.which);
        if (step.edit !== 'none') instance.value = step.amount + (step.edit === 'add' ? instance.value : 0);
        await world.saveOuter(step.which);
        return seen.push(`saved outer ${step.which} as ${instance.value}`);
      }
      case 'rival':
        return world.rival(step.which);
      case 'conflict':
        return place.leaks && usesFault(step, step.times) && world.conflict();
      case 'refused':
        return world.refused(step.code);
      case 'callback': {
        const name = `${step.on} ${++serial}`;
        return world.callback(step.on, () => {
          seen.push(`${name}, attempt ${world.attempt()}`);
          if (step.throws) throw new Error(name);
        });
      }
      case 'leak':
        return place.leaks?.push(world.leak());
      case 'throw':
        throw new Error(`thrown ${++serial}`);
    }
  }

  async function runAll(steps: Step[], place: Place) {
    for (const step of steps) await run(step, place);
  }

  await runAll(program, { leaks: undefined, suspends: false, wide: { own: false, suspended: false } });
  const { reported, items, outers } = await world.finish();
  return [
    ...seen,
    `reported ${reported.map(nameOf).join(', ')}`,
    `items ${items}`,
    ...outers.map((stored, which) => `outer ${which} holds ${world.outer(which).value}, stored ${stored}`),
  ];
}
