import { z } from 'zod';
import type { Deployment } from '../deployment.js';
import type { Entities } from '../entities.js';
import { anyValue, type Operation, parse } from '../format.js';
import type { Fields } from '../values.js';

/** What an operation can reach of the test that it is in. */
export interface Stage {
  readonly deployment: Deployment;
  readonly entities: Entities;
  /** The fail points to turn off afterwards. */
  readonly failPoints: Set<string>;
  /** Runs the operations of a transaction's callback. Their errors reach the transaction, even the expected ones. */
  runCallback(operations: readonly Operation[]): Promise<void>;
}

export interface Action<Target> {
  /** Whether the result is the documents of a cursor. */
  readonly isCursor?: boolean;
  /** Fails on an argument that the action does not know. */
  run(target: Target, args: Fields, stage: Stage): unknown;
}

export type Actions<Target> = Readonly<Record<string, Action<Target>>>;

type Define<Target> = <Shape extends z.ZodRawShape>(
  shape: Shape,
  run: (target: Target, args: z.output<z.ZodObject<Shape, z.core.$strict>>, stage: Stage) => unknown,
) => Action<Target>;

/** Gives the function that defines an action on one kind of entity, from its arguments and what it does. */
export function actionsOn<Target>(): Define<Target> {
  return (shape, run) => {
    const schema = z.strictObject(shape);
    return { run: (target, args, stage) => run(target, parse(schema, args, 'arguments'), stage) };
  };
}

export function cursor<Target>(action: Action<Target>): Action<Target> {
  return { ...action, isCursor: true };
}

/** Options that the format and the driver name alike, which go through as they are. */
export function passed(...names: string[]): Record<never, never> {
  return Object.fromEntries(names.map((name) => [name, anyValue.optional()]));
}
