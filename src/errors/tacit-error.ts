import type { ErrorCode } from './codes.js';

interface DriverErrorFacts {
  readonly errorLabels?: unknown;
  readonly codeName?: unknown;
}

/**
 * Every error that Tacit raises itself. Match on `code`; the message gives the cause and the remedy.
 *
 * @example
 * ```ts
 * try {
 *   await Account.where('number', 1).firstOrFail();
 * } catch (error) {
 *   if (!(error instanceof TacitError) || error.code !== 'NOT_FOUND') throw error;
 * }
 * ```
 */
export class TacitError extends Error {
  readonly code: ErrorCode;
  /** The server's name for the error behind this one, such as `WriteConflict`. */
  declare readonly codeName?: string;
  readonly #labels: readonly string[];

  static {
    // As on the built-in errors: not enumerable, and writable, since test runners and loggers assign it.
    Object.defineProperty(this.prototype, 'name', { value: 'TacitError', writable: true, configurable: true });
  }

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options?.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    const cause = (options?.cause ?? {}) as DriverErrorFacts;
    this.#labels = Array.isArray(cause.errorLabels) ? (cause.errorLabels as string[]) : [];
    if (typeof cause.codeName === 'string') this.codeName = cause.codeName;
  }

  /** The labels of the driver's error behind this one. */
  get errorLabels(): string[] {
    return [...this.#labels];
  }

  /** Whether the driver's error behind this one has `label`, such as `TransientTransactionError`. */
  hasErrorLabel(label: string): boolean {
    return this.errorLabels.includes(label);
  }
}
