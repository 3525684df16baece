import { codecOf, Validation } from '../../codec/index.js';
import { ValidationError, type ValidationIssue } from '../../errors/index.js';
import type { Instance, TrackedInstance } from './state.js';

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

/** A use of the instance in a hook's source: `this`, then perhaps a property, then an assignment or a member of it. */
const USE = /\b(?:this|super)\b(?:\.(\w+)\b(?:(\s*(?:\?\?|\|\|)?=(?!=))|\s*\.(\w+))?)?|\[native code\]/g;

interface Use {
  /** Undefined where the hook hands the instance to other code, which may read any field. */
  readonly field: string | undefined;
  readonly assigns: boolean;
  readonly member: string | undefined;
}

/** Only the source of the before hooks can tell what they read, without running them again. */
function usesIn({ instance, schema: { hooks, byProperty } }: TrackedInstance): Use[] {
  const methods = [...hooks.beforeSave, ...hooks.beforeCreate, ...hooks.beforeUpdate];
  const source = methods.map((method) => String(Reflect.get(instance, method))).join('\n');
  return [...source.matchAll(USE)].map(([, property = '', assignment, member]) => ({
    field: byProperty.has(property) ? property : undefined,
    assigns: assignment !== undefined,
    member,
  }));
}

/** A field that the hooks assign and never read, such as a slug, is missing because a hook has failed. */
function isLeftToHooks(uses: readonly Use[], instance: Instance, path: string): boolean {
  const own = uses.filter(({ field }) => field === path);
  return instance[path] === undefined && own.length > 0 && own.every(({ assigns }) => assigns);
}

function mayHaveTripped(uses: readonly Use[], instance: Instance, path: string, error: Error): boolean {
  const [property = ''] = path.split('.');
  return uses.some(({ field, assigns, member }) => {
    if (field !== property) return field === undefined;
    if (member === undefined) return !assigns;
    // Reading a member of a missing value fails on the spot, with a message that names the member.
    return (instance[property] ?? null) !== null || new RegExp(`\\b${member}\\b`).test(error.message);
  });
}

/** The missing or mistyped values, if one may have made a before hook throw `error`. None, if the hook is at fault. */
export function issuesBehind(error: unknown, tracked: TrackedInstance): ValidationIssue[] {
  // By name, since a hook may run in another realm.
  if ((error as Partial<Error> | null | undefined)?.name !== 'TypeError') return [];
  const { instance } = tracked;
  const uses = usesIn(tracked);
  const issues = missingOrMistyped(tracked).filter(({ path }) => !isLeftToHooks(uses, instance, path));
  return issues.some(({ path }) => mayHaveTripped(uses, instance, path, error as Error)) ? issues : [];
}
