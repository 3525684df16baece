import { instanceToPlain, plainToClassFromExist } from 'class-transformer';

/** The copy of class-transformer that this copy of Tacit imports. */
export const OWN_TRANSFORMER = { instanceToPlain, plainToClassFromExist };

export type Transformer = typeof OWN_TRANSFORMER;

// The class decorators of each copy of the package fill this in: see scripts/share-copies.js.
const TRANSFORMERS = Symbol.for('tacit-odm.transformers');
const shared = globalThis as { [TRANSFORMERS]?: WeakMap<object, Transformer> };

/** The copy of class-transformer that holds the decorators of `target`. */
export function transformerOf(target: object | undefined): Transformer {
  const found = target && shared[TRANSFORMERS]?.get(target);
  return found === undefined || found.instanceToPlain === instanceToPlain ? OWN_TRANSFORMER : found;
}
