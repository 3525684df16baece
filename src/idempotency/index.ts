export {
  assertNoKey,
  checkKeyFunctions,
  type IdempotencyOptions,
  type MethodIdempotencyOptions,
  optionsForCall,
} from './options.js';
export { transactWithKey } from './keyed-call.js';
