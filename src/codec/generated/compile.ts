import type { Doc } from '../values.js';

export type Setter = (instance: Doc, value: unknown) => void;

/** Makes each source unique. V8 gives equal sources one function, which would then meet the shapes of several classes. */
let compiled = 0;

/**
 * V8 is many times quicker at `object["name"]` than at `object[name]` in a loop that all classes share, and it turns an
 * object that gains many properties the second way into a dictionary. Names enter `source` only as JSON string
 * literals. Gives undefined where generating code is forbidden.
 */
export function compile(source: string, values: Doc): unknown {
  try {
    // eslint-disable-next-line @typescript-eslint/no-implied-eval -- see above
    const factory = new Function(...Object.keys(values), `'use strict'; /* ${++compiled} */ return ${source}`);
    return (factory as (...args: unknown[]) => unknown)(...Object.values(values));
  } catch (error) {
    if ((error as Error).name === 'EvalError') return undefined;
    throw error;
  }
}

/** Sets `property`, keeping the instance's shape fast even if its constructor did not create the property. */
export function setterOf(property: string): Setter {
  const setter = compile(`(instance, value) => { instance[${JSON.stringify(property)}] = value; }`, {});
  return (
    (setter as Setter | undefined) ??
    ((instance, value) => {
      if (property in instance) instance[property] = value;
      else Object.defineProperty(instance, property, { value, enumerable: true, writable: true, configurable: true });
    })
  );
}
