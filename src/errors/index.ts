export { checkFunction, checkOptionNames } from './arguments.js';
export { findCause, messageOf } from './causes.js';
export type { ErrorCode } from './codes.js';
export { isBulkWriteError, isDriverError, isServerError } from './driver-errors.js';
export { DuplicateKeyError } from './duplicate-key-error.js';
export { InvalidStoredValueError } from './invalid-stored-value-error.js';
export { OutboxError } from './outbox-error.js';
export { TacitError } from './tacit-error.js';
export { MAX_ISSUES, ValidationError, type ValidationIssue } from './validation-error.js';
