import { setSerializer } from '../schema/index.js';
import { toJSON, type ToJSONOptions } from './to-json.js';

setSerializer((instance, options) => toJSON(instance, options as ToJSONOptions | string | undefined));

export type { Captured } from './capture.js';
export type { Change } from './changes.js';
export { codecOf, type Diff, type EntityCodec } from './entity-codec.js';
export { fromJSON, type FromJSONOptions } from './from-json.js';
export { castStored, encodeValue, loadValue } from './operands.js';
export { sameStored } from './same-stored.js';
export { describeType } from './scalar-codecs.js';
export { toJSON, type ToJSONOptions } from './to-json.js';
export type { Selection } from './type-codec.js';
export { Validation } from './validation.js';
export { READ_OPTIONS, storedAt } from './values.js';
export { UNCASTABLE } from './walk.js';
