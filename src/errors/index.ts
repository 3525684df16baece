export type { ErrorCode } from './codes.js';
export { TacitError } from './tacit-error.js';
export { ValidationError, type ValidationIssue } from './validation-error.js';
