import { Target } from '../stamps.js';

/**
 * The program's array that a stored array was encoded from, and the elements that the array held then. The stamp is on
 * the snapshot, so a failed save or a rollback has nothing to undo.
 */
export class Owners extends Target {
  #array: readonly unknown[] | undefined;
  #elements: readonly unknown[] | undefined;

  static arrayOf(stored: object): readonly unknown[] | undefined {
    return #array in stored ? stored.#array : undefined;
  }

  static elementsOf(stored: object): readonly unknown[] | undefined {
    return #array in stored ? stored.#elements : undefined;
  }

  static set(stored: object, array: readonly unknown[]): void {
    const stamped = #array in stored ? stored : new Owners(stored);
    stamped.#array = array;
    stamped.#elements = array.some((item) => typeof item === 'object') ? array.slice() : undefined;
  }
}
