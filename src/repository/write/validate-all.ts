import type { Validation } from '../../codec/index.js';
import { ValidationError, type ValidationIssue } from '../../errors/index.js';
import type { EntitySchema } from '../../schema/index.js';

/**
 * Reports the failing paths of a whole list at once, each under its item's position. Gives a promise only if an item
 * has failed, or has an async validator.
 */
export function validateAll(
  schema: EntitySchema,
  checks: readonly (Validation | undefined)[],
): Promise<void> | undefined {
  const found: ValidationIssue[][] = [];
  const pending: Promise<void>[] = [];
  checks.forEach((check, index) => {
    const note = (error: unknown): void => {
      if (!(error instanceof ValidationError)) throw error;
      found[index] = error.issues.map(({ path, message }) => ({
        path: path ? `${index}.${path}` : `${index}`,
        message,
      }));
    };
    try {
      const verdict = check?.finish();
      if (verdict !== undefined) pending.push(verdict.catch(note));
    } catch (error) {
      note(error);
    }
  });
  if (found.length === 0 && pending.length === 0) return undefined;
  return Promise.all(pending).then(() => {
    if (found.length > 0) throw new ValidationError(`A list of ${schema.name}`, found.flat());
  });
}
