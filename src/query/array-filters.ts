import type { Document } from 'mongodb';
import { sameType } from '../schema/index.js';
import { compileConditions } from './conditions.js';
import { resolveBelow, type ResolvedPath } from './path.js';
import { invalidUpdate, quote } from './values.js';

/** Compiles each of `arrayFilters` against the elements that its `$[name]` stands for in `paths`. */
export function compileArrayFilters(paths: readonly ResolvedPath[], arrayFilters: unknown = []): Document[] {
  if (!Array.isArray(arrayFilters))
    throw invalidUpdate('arrayFilters is not an array. Pass one filter for each $[name].');
  const elements = new Map<string, ResolvedPath>();
  for (const at of paths) {
    for (const { kind, name, field, type } of at.steps) {
      const identifier = kind === 'positional' ? name.slice(2, -1) : '';
      if (identifier === '') continue;
      const known = elements.get(identifier);
      if (known !== undefined && !sameType(known.type, type)) {
        throw invalidUpdate(`${name} stands for elements of two types in one update. Give each its own name.`);
      }
      elements.set(identifier, { ...at, label: name, stored: identifier, field, type });
    }
  }

  const unfiltered = new Set(elements.keys());
  const resolve = (path: string): ResolvedPath => {
    const identifier = path.split('.', 1)[0]!;
    const element = elements.get(identifier);
    if (element === undefined) {
      throw invalidUpdate(`arrayFilters names ${quote(identifier)}, which no $[name] in the update has. Remove it.`);
    }
    unfiltered.delete(identifier);
    if (path === identifier) return element;
    const inner = resolveBelow(element, path.slice(identifier.length + 1));
    return { ...inner, stored: `${identifier}.${inner.stored}` };
  };
  const compiled = Array.from(arrayFilters, (filter) =>
    compileConditions({ label: 'The array filter', resolve }, filter),
  );

  for (const identifier of unfiltered) {
    throw invalidUpdate(`The update has $[${identifier}] but no condition for it. Add one to the arrayFilters option.`);
  }
  return compiled;
}
