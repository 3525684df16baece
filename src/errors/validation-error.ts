import { TacitError } from './tacit-error.js';

/** One value that breaks its field's rules. */
export interface ValidationIssue {
  /** The dotted property path, such as `lines.2.quantity`. */
  readonly path: string;
  readonly message: string;
}

const ISSUES_IN_MESSAGE = 20;
/** A small request can hold very many bad values, and the answer to it must stay small too. */
export const MAX_ISSUES = 1000;

/** `VALIDATION_FAILED`, with the failing paths in `issues`, up to the first 1,000. */
export class ValidationError extends TacitError {
  readonly issues: readonly ValidationIssue[];

  /** @internal */
  constructor(model: string, issues: readonly ValidationIssue[]) {
    const lines = issues.slice(0, ISSUES_IN_MESSAGE).map(({ path, message }) => `\n  ${path || model}: ${message}`);
    if (issues.length > MAX_ISSUES) lines.push(`\n  and many more; error.issues has the first ${MAX_ISSUES}`);
    else if (issues.length > lines.length) lines.push(`\n  and ${issues.length - lines.length} more, in error.issues`);
    super('VALIDATION_FAILED', `${model} is not valid. Correct these values and try again:${lines.join('')}`);
    this.issues = issues.slice(0, MAX_ISSUES);
  }
}
