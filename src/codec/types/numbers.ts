import type { Decimal128, Double, Long } from 'mongodb';
import { bsonTypeOf } from '../values.js';

export type Numeric = number | bigint | Decimal128;

export function fitsInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

/** A stored int64 is a `Long` as read, and a bigint as written. */
export function isInt64(stored: unknown): stored is bigint | Long {
  return typeof stored === 'bigint' || (typeof stored === 'object' && bsonTypeOf(stored) === 'Long');
}

/** A bigint as a number, if that loses nothing. */
export function safeNumber(value: bigint): number | undefined {
  const number = Number(value);
  return Number.isSafeInteger(number) ? number : undefined;
}

/** Any of BSON's numeric types, out of its wrapper. */
export function numericOf(value: unknown): Numeric | undefined {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  switch (bsonTypeOf(value)) {
    case 'Int32':
    case 'Double':
      return (value as Double).value;
    case 'Long':
      return BigInt((value as Long).toString());
    case 'Decimal128':
      return value as Decimal128;
    default:
      return undefined;
  }
}

function scientific(value: Numeric): [coefficient: bigint, exponent: number] | undefined {
  const parts = /^(-?\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i.exec(value.toString());
  if (parts === null) return undefined;
  const [, whole = '', fraction = '', exponent = '0'] = parts;
  return [BigInt(whole + fraction), Number(exponent) - fraction.length];
}

function order(a: number | bigint, b: number | bigint): number {
  if (a < b) return -1;
  if (a > b) return 1;
  return Number.isNaN(a) === Number.isNaN(b) ? 0 : NaN;
}

/** Negative, zero or positive, without rounding; NaN if just one of them is NaN. */
export function compareNumeric(a: Numeric, b: Numeric): number {
  if (typeof a !== 'object' && typeof b !== 'object') return order(a, b);
  const left = scientific(a);
  const right = scientific(b);
  // One is infinite or NaN, and any finite number can stand for the other.
  if (!left || !right) return order(left ? 0 : Number(a.toString()), right ? 0 : Number(b.toString()));
  const exponent = Math.min(left[1], right[1]);
  return order(left[0] * 10n ** BigInt(left[1] - exponent), right[0] * 10n ** BigInt(right[1] - exponent));
}
