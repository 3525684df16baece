import { codecOf, Validation } from '../../codec/index.js';
import { ValidationError, type ValidationIssue } from '../../errors/index.js';
import type { TrackedInstance } from './state.js';

function missingOrMistyped({ instance, schema, state }: TrackedInstance): readonly ValidationIssue[] {
  const check = new Validation(schema.name, 'types');
  if (state.stored === undefined) codecOf(schema).encode(instance, check);
  else codecOf(schema).diff(instance, state.stored, check, state.source?.selection);
  try {
    check.finishNow();
    return [];
  } catch (error) {
    if (error instanceof ValidationError) return error.issues;
    throw error;
  }
}

/**
 * Whether the before hooks assign a field, as they would a slug, and never read it. Such a field is missing because a
 * hook has failed, and not the other way round. Only the source of the hooks can tell without running them again.
 */
function isLeftToHooks({ instance, schema: { hooks } }: TrackedInstance, property: string): boolean {
  if (!/^\w+$/.test(property) || instance[property] !== undefined) return false;
  const methods = [...hooks.beforeSave, ...hooks.beforeCreate, ...hooks.beforeUpdate];
  const source = methods.map((method) => String(Reflect.get(instance, method))).join('\n');
  const uses = [...source.matchAll(new RegExp(`\\bthis\\.${property}\\b(\\s*(?:\\?\\?|\\|\\|)?=(?!=))?`, 'g'))];
  return uses.length > 0 && uses.every(([, assignment]) => assignment !== undefined);
}

/** The missing or mistyped values that may have made a before hook throw `error`. None, if the hook itself is at fault. */
export function issuesBehind(error: unknown, tracked: TrackedInstance): ValidationIssue[] {
  // By name, since a hook may run in another realm.
  if ((error as Partial<Error> | null | undefined)?.name !== 'TypeError') return [];
  return missingOrMistyped(tracked).filter(({ path }) => !isLeftToHooks(tracked, path));
}
