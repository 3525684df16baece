import type { World } from './interpreter.js';
import { ITEMS, OUTERS, type Scope, START, type Write } from './program.js';
import { Attempt, Failure, Store } from './model-store.js';

/** What lasts from one attempt to the next. */
interface Run {
  /** The value that each instance had when a joining scope first named it in `using`. */
  joinedWith: Map<number, number>;
  /** Each outer instance as it was at each of its saves in earlier attempts. */
  saved: Map<number, Instance[]>;
}

interface Instance {
  value: number;
  /** The value that it believes is stored. */
  loaded: number;
}

/** One level of nesting. Without an attempt it is outside any transaction. */
interface Level {
  attempt?: Attempt;
  run?: Run;
}

const item = (id: number) => `item ${id}`;
const outer = (which: number) => `outer ${which}`;

/** The rules of transactions, in memory. It shares no code with Tacit. */
export class ModelWorld implements World {
  readonly #store = new Store([...ITEMS.slice(0, ITEMS.length / 2).map(item), ...OUTERS.map(outer)], START);
  readonly #outers: Instance[] = OUTERS.map(() => ({ value: START, loaded: START }));
  readonly #levels: Level[] = [{}];
  readonly #reported: unknown[] = [];

  get #level() {
    return this.#levels.at(-1)!;
  }

  attempt() {
    return this.#level.attempt?.number;
  }

  async scope(scope: Scope, body: () => Promise<void>) {
    const { form, propagation } = scope;
    if (propagation === 'requires_new') return this.#begin(scope, body);
    if (propagation === 'not_supported') return this.outside(body);
    if (this.#level.attempt === undefined) {
      if (propagation === 'mandatory') throw new Failure('NO_TRANSACTION');
      return propagation === 'supports' || propagation === 'never' ? body() : this.#begin(scope, body);
    }
    if (propagation === 'never' || (form === 'manual' && !propagation)) throw new Failure('TRANSACTION_IN_PROGRESS');
    return this.#join(scope, body);
  }

  async #join({ form, using }: Scope, body: () => Promise<void>) {
    const attempt = this.#admit()!;
    const before = attempt.changes;
    try {
      for (const which of using) if (!attempt.refreshed.has(which)) this.#compareAtJoin(attempt, which);
      this.#use(using);
      await body();
      if (form === 'manual') this.#admit();
    } catch (error) {
      if (attempt.changes > before) attempt.doom ??= error;
      throw error;
    }
  }

  async #begin({ form, retries, using }: Scope, body: () => Promise<void>) {
    const run: Run = { joinedWith: new Map(), saved: new Map() };
    for (let number = 1, reruns = 0; ; number++) {
      const attempt = new Attempt(number);
      let failure: any;
      try {
        await this.#at({ attempt, run }, async () => {
          this.#use(using);
          await body();
          if (attempt.outcome === undefined) this.#commit(attempt);
        });
      } catch (error) {
        failure = error;
      }
      if (attempt.outcome === undefined) this.#abort(attempt);
      if (failure === undefined && attempt.outcome === 'unchecked') continue;
      if (form !== 'manual' && attempt.isOwnTransient(failure)) {
        if (reruns++ < retries) continue;
        failure = new Failure('RETRIES_EXHAUSTED', failure);
      }
      await this.#runCallbacks(attempt);
      if (failure) throw failure;
      return;
    }
  }

  #commit(attempt: Attempt) {
    this.#admit();
    if (attempt.differing.size > 0) throw new Failure('UNSAFE_RETRY');
    if (attempt.needsCheck) return this.#abort(attempt, 'unchecked');
    if (attempt.losesCommit) throw attempt.serverError(251);
    this.#store.commit(attempt);
    attempt.outcome = 'committed';
  }

  #abort(attempt: Attempt, outcome: 'aborted' | 'unchecked' = 'aborted') {
    attempt.outcome = outcome;
    for (const undo of attempt.undo.reverse()) undo();
  }

  async #runCallbacks(attempt: Attempt) {
    const callbacks = attempt.outcome === 'committed' ? attempt.afterCommit : attempt.afterRollback;
    await this.outside(async () => callbacks.forEach((fn) => this.#call(fn)));
  }

  #call(fn: () => void) {
    try {
      fn();
    } catch (error) {
      this.#reported.push(error);
    }
  }

  async #at(level: Level, work: () => Promise<void>) {
    this.#levels.push(level);
    try {
      await work();
    } finally {
      this.#levels.pop();
    }
  }

  /** The start of every call. */
  #admit() {
    const { attempt } = this.#level;
    if (attempt?.doom) throw new Failure('TRANSACTION_DOOMED', attempt.doom);
    return attempt;
  }

  #get(key: string) {
    return this.#store.get(this.#admit(), key);
  }

  #assertNotBlocked(key: string) {
    const parents = this.#levels.slice(0, -1);
    if (parents.some(({ attempt }) => attempt?.written.has(key))) throw new Failure('BLOCKED_BY_PARENT');
  }

  #put(key: string, value: number | undefined) {
    this.#assertNotBlocked(key);
    this.#store.put(this.#admit(), key, value);
  }

  #use(using: number[]) {
    const attempt = this.#level.attempt!;
    const stale = [];
    for (const which of using) {
      if (attempt.refreshed.has(which)) continue;
      const instance = this.#outers[which]!;
      const atCall = { ...instance };
      attempt.undo.push(() => Object.assign(instance, atCall));
      const stored = this.#get(outer(which))!;
      if (instance.value === instance.loaded) instance.value = instance.loaded = stored;
      else if (stored !== instance.loaded) stale.push(which);
      attempt.refreshed.add(which);
    }
    if (stale.length > 0) throw new Failure('STALE_DOCUMENT');
  }

  /** The code around a joining scope may have edited the instance, and a rerun would do that again. */
  #compareAtJoin(attempt: Attempt, which: number) {
    const { joinedWith } = this.#level.run!;
    const { value, loaded } = this.#outers[which]!;
    if (!joinedWith.has(which)) {
      joinedWith.set(which, value);
      attempt.needsCheck ||= attempt.number > 1 && value !== loaded;
    } else if (joinedWith.get(which) !== value) throw (attempt.doom = new Failure('UNSAFE_RETRY'));
  }

  async rollback() {
    this.#abort(this.#level.attempt!);
  }

  outside(body: () => Promise<void>) {
    return this.#at({}, body);
  }

  async writes(writes: Write[]) {
    const loaded = writes.map((each) => (each.do === 'save' || each.do === 'delete' ? this.#get(item(each.id)) : 0));
    const wasDoomed = this.#level.attempt?.doom !== undefined;
    const write = async ({ do: kind, id, amount }: Write, value: number | undefined) => {
      if (value === undefined) return;
      // All the calls are made, and so checked, before the server has answered any.
      if (wasDoomed) this.#admit();
      if (kind === 'invalid') throw new Failure('VALIDATION_FAILED');
      this.#assertNotBlocked(item(id));
      const attempt = this.#admit();
      if (kind === 'create') this.#store.insert(attempt, item(id), amount);
      else this.#put(item(id), kind === 'save' ? value + amount : undefined);
    };
    return Promise.allSettled(writes.map((each, index) => write(each, loaded[index])));
  }

  async update(id: number | undefined, amount: number) {
    this.#admit();
    if (id !== undefined) this.#assertNotBlocked(item(id));
    const matches = ITEMS.filter((each) => {
      const value = this.#get(item(each));
      return value !== undefined && (id === undefined ? value >= START : each === id);
    });
    for (const each of matches) this.#put(item(each), this.#get(item(each))! + amount);
    return matches.length;
  }

  async read() {
    const present = ITEMS.filter((id) => this.#get(item(id)) !== undefined);
    return present.map((id) => `${id}=${this.#get(item(id))}`).join(' ');
  }

  outer(which: number) {
    return this.#outers[which]!;
  }

  async saveOuter(which: number) {
    const attempt = this.#admit();
    const instance = this.#outers[which]!;
    const { value, loaded } = instance;
    if (attempt && !attempt.refreshed.has(which)) this.#compareWithEarlierAttempts(attempt, which);
    if (value === loaded) return;
    if (attempt && this.#get(outer(which)) !== loaded) throw new Failure('STALE_DOCUMENT');
    this.#put(outer(which), value);
    instance.loaded = value;
    attempt?.undo.push(() => (instance.loaded = loaded));
  }

  #compareWithEarlierAttempts(attempt: Attempt, which: number) {
    const { saved } = this.#level.run!;
    const now = { ...this.#outers[which]! };
    const earlier = saved.get(which) ?? saved.set(which, []).get(which)!;
    const position = attempt.saves.get(which) ?? 0;
    attempt.saves.set(which, position + 1);
    const before = earlier[position];
    earlier[position] = now;
    if (before === undefined) attempt.needsCheck ||= attempt.number > 1;
    if (before === undefined || before.value === now.value) return void attempt.differing.delete(which);
    // A save that had nothing to send stored no value, so the instance's later saves decide.
    if (before.value === before.loaded) return void attempt.differing.add(which);
    throw (attempt.doom = new Failure('UNSAFE_RETRY'));
  }

  async rival(which: number) {
    this.#put(outer(which), this.#get(outer(which))! + 1000);
  }

  async conflict() {
    throw this.#admit()!.serverError(112);
  }

  async loseCommit() {
    this.#admit()!.losesCommit = true;
  }

  async refused(code: string) {
    if (code === 'NOT_FOUND') await this.read();
    this.#admit();
    throw new Failure(code);
  }

  callback(on: 'afterCommit' | 'afterRollback', fn: () => void) {
    const { attempt } = this.#level;
    if (attempt) attempt[on].push(fn);
    else if (on === 'afterCommit') this.#call(fn);
  }

  leak() {
    return () => Promise.reject(new Failure('TRANSACTION_CLOSED'));
  }

  async finish() {
    return {
      reported: this.#reported,
      items: await this.read(),
      outers: OUTERS.map((each) => this.#get(outer(each))!),
    };
  }
}
