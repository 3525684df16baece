import { createHash } from 'node:crypto';

/** Gives a whole number below `sides`. */
export type Dice = (sides: number) => number;

/** The same key gives the same rolls, in any process. */
export function diceFor(...key: readonly (string | number)[]): Dice {
  let rolls = 0;
  return (sides) => createHash('sha256').update(`${key.join()}/${rolls++}`).digest().readUInt32BE() % sides;
}
