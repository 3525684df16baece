import { MAX_ISSUES, ValidationError, type ValidationIssue } from '../../errors/index.js';

/** `types` leaves out the rules. `types as is` leaves out the setters too, for values that are in their final form. */
export type Checks = 'all' | 'types' | 'types as is';

/** Collects the failing paths of one write, so that they are reported together. */
export class Validation {
  readonly checks: Checks;
  readonly #model: string;
  // By content, since building an instance and encoding it may both meet the same bad value.
  #issues: Map<string, ValidationIssue> | undefined;
  #pending: Promise<void>[] | undefined;
  #abandoned = false;

  constructor(model: string, checks: Checks = 'all') {
    this.checks = checks;
    this.#model = model;
  }

  /** Whether any path has failed so far. */
  get failed(): boolean {
    return this.#issues !== undefined;
  }

  fail(path: string, message: string): void {
    if (this.#abandoned) return;
    this.#issues ??= new Map();
    // One beyond the limit lets the error say that there are more.
    if (this.#issues.size <= MAX_ISSUES) this.#issues.set(`${path}\0${message}`, { path, message });
  }

  /** Fails for the last time: the value was left half read, so later findings would only be echoes of that. */
  abandon(path: string, message: string): void {
    this.fail(path, message);
    this.#abandoned = true;
  }

  /** Makes `finish` wait for an async validator. `verdict` reports through `fail` and never rejects. */
  wait(verdict: Promise<void>): void {
    (this.#pending ??= []).push(verdict);
  }

  /** Throws a `ValidationError` if any path failed. With an async validator pending, a promise rejects instead. */
  finish(): Promise<void> | undefined {
    const pending = this.#pending;
    if (pending === undefined) {
      this.finishNow();
      return undefined;
    }
    this.#pending = undefined;
    return Promise.all(pending).then(() => this.finish());
  }

  /** Throws for the paths that have failed so far, without waiting for async validators. */
  finishNow(): void {
    if (this.#issues !== undefined) throw new ValidationError(this.#model, [...this.#issues.values()]);
  }
}
