import type { Document } from 'mongodb';

/** An aggregation expression. A string is a path, such as `$lines` or `$$value.qty`. */
export type Expression = Document | string;

/** The server finds each path by a scan of its container, so beyond this many a container is handled in one piece. */
export const MANY = 64;

/** Keeps the server from reading text that starts with "$" as a path, or an object as an operator. */
export function literal(value: unknown): Document {
  return { $literal: value };
}

export function fitsInPath(key: string): boolean {
  return key !== '' && !key.startsWith('$') && !key.includes('.') && key !== '__proto__';
}

/** The value under a key of a subdocument, or at a position of an array. */
export function childOf(container: Expression, key: string | number): Expression {
  if (typeof key === 'number') return { $arrayElemAt: [container, key] };
  if (typeof container === 'string' && fitsInPath(key)) return `${container}.${key}`;
  return { $getField: { field: literal(key), input: container } };
}

/** Gives `use` a path to `value`, so that an expression which is needed several times is written once. */
export function named(value: Expression, use: (path: string) => Document): Document {
  return typeof value === 'string' ? use(value) : { $let: { vars: { value }, in: use('$$value') } };
}

/** Like `named`, for a subdocument of which `count` keys are read. The server keeps a hash table for a copy's keys. */
export function namedDocument(value: Expression, count: number, use: (path: string) => Document): Document {
  return named(count > MANY ? { $mergeObjects: [value] } : value, use);
}
