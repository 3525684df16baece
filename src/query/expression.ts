import type { ClassSchema } from '../schema/index.js';
import { resolvePath } from './path.js';
import { isPlainObject } from './values.js';

/**
 * Copies an aggregation expression, with each `'$property.path'` turned into its stored path by `rename`.
 * Variables such as `$$this`, and whatever is under `$literal`, stay as written.
 */
export function renameReferences(expression: unknown, rename: (path: string) => string): unknown {
  if (typeof expression === 'string') {
    return expression.startsWith('$') && !expression.startsWith('$$') ? `$${rename(expression.slice(1))}` : expression;
  }
  if (Array.isArray(expression)) return expression.map((item) => renameReferences(item, rename));
  if (!isPlainObject(expression)) return expression;
  return Object.fromEntries(
    Object.entries(expression).map(([key, value]) => [
      key,
      key === '$literal' ? value : renameReferences(value, rename),
    ]),
  );
}

/** The stored form of a path that starts with a declared property. Any other path is taken as a stored one. */
export function storedOrAsWritten(schema: ClassSchema, path: string): string {
  return schema.byProperty.has(path.split('.', 1)[0]!) ? resolvePath(schema, path).stored : path;
}
