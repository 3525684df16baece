export type Outcome = 'committed' | 'aborted';

/** Each phase of an attempt, with the phases that may follow. docs/architecture.md says what causes each transition. */
const NEXT_PHASES = {
  open: ['draining', 'aborted'],
  draining: ['closing', 'aborted'],
  closing: ['committing', 'aborted'],
  committing: ['committed', 'aborted', 'unknown'],
  unknown: ['recommitting'],
  recommitting: ['committed', 'aborted', 'unknown'],
  committed: [],
  aborted: [],
} as const;

export type Phase = keyof typeof NEXT_PHASES;

/** How an attempt ended. Instances keep the outcome rather than the attempt, which would keep all its work alive. */
export interface AttemptOutcome {
  /** Undefined until the attempt has been rolled back, or its first commit has returned. */
  readonly value: Outcome | 'unknown' | undefined;
}

/** The one record of how far an attempt has got. */
export class AttemptState implements AttemptOutcome {
  #phase: Phase = 'open';

  get phase(): Phase {
    return this.#phase;
  }

  get value(): AttemptOutcome['value'] {
    const phase = this.#phase;
    if (phase === 'committed' || phase === 'aborted' || phase === 'unknown') return phase;
    return phase === 'recommitting' ? 'unknown' : undefined;
  }

  /** Whether the attempt sends no further command for any call. */
  get isClosed(): boolean {
    return this.#phase !== 'open' && this.#phase !== 'draining';
  }

  /** Whether Tacit can still choose between commit and rollback. */
  get isUndecided(): boolean {
    return !this.isClosed || this.#phase === 'closing';
  }

  get isCommitInFlight(): boolean {
    return this.#phase === 'committing' || this.#phase === 'recommitting';
  }

  moveTo(next: Phase): void {
    if (!(NEXT_PHASES[this.#phase] as readonly Phase[]).includes(next)) {
      throw new Error(`An attempt cannot go from "${this.#phase}" to "${next}". This is a bug in Tacit.`);
    }
    this.#phase = next;
  }
}
