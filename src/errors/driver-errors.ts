import type { MongoBulkWriteError, MongoError, MongoServerError } from 'mongodb';

// A borrowed MongoClient may come from another copy of the driver, such as Mongoose's, whose classes are not ours.
// So `instanceof` must not be used on the driver's errors.

/** Whether `error` is of the driver's class `name` or of a subclass. Each class has a `name` getter of its own. */
export function isDriverError(error: unknown, name: `Mongo${string}Error`): error is MongoError {
  if (typeof error !== 'object' || error === null) return false;
  let prototype = Object.getPrototypeOf(error) as object | null;
  for (; prototype !== null; prototype = Object.getPrototypeOf(prototype) as object | null) {
    if (Object.hasOwn(prototype, 'name') && Reflect.get(prototype, 'name', error) === name) return true;
  }
  return false;
}

/** Whether the server answered with `error`, or a bulk write wrapped a failure as such an answer. */
export function isServerError(error: unknown): error is MongoServerError {
  return isDriverError(error, 'MongoServerError');
}

export function isBulkWriteError(error: unknown): error is MongoBulkWriteError {
  return isDriverError(error, 'MongoBulkWriteError');
}
