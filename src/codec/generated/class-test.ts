import type { Class } from '../../schema/index.js';
import type { Doc } from '../values.js';
import { compile } from './compile.js';

export type ClassTest = (value: unknown) => value is Doc;

/**
 * Tests whether a value is of the very class `target`, and not of a subclass. `Object.getPrototypeOf` is a slow call
 * into V8, except in code that has just read a property and has met only one shape. So each use gets code of its own.
 */
export function classTestOf(target: Class): ClassTest {
  const prototype = target.prototype as object;
  const isOf = (value: unknown): value is Doc =>
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === prototype;
  const source = `(value) => Object.prototype.isPrototypeOf.call(prototype, value) &&
    (value.constructor === target ? Object.getPrototypeOf(value) === prototype : isOf(value))`;
  return (compile(source, { target, prototype, isOf }) as ClassTest | undefined) ?? isOf;
}
