import type { Class } from './types.js';

type Serializer = (instance: object, options: unknown) => unknown;

let serializer: Serializer | undefined;

/** The codec supplies the body of {@link defaultToJSON}, since imports go from it to here and not back. */
export function setSerializer(implementation: Serializer): void {
  serializer = implementation;
}

export function defaultToJSON(this: object, options?: unknown): unknown {
  return serializer?.(this, options);
}

/** Without a `toJSON`, stringifying an embedded or plain instance would show its hidden fields. */
export function ensureToJSON(target: Class): void {
  const prototype = target.prototype as object;
  if ('toJSON' in prototype) return;
  Object.defineProperty(prototype, 'toJSON', { value: defaultToJSON, writable: true, configurable: true });
}
