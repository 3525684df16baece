import { type EntitySchema, variantsOf } from '../../schema/index.js';
import { not } from './expressions.js';
import { Fit } from './fits.js';
import type { Guard } from './guard.js';

/** Breaks for a document that the model cannot load. */
export interface LoadGuard extends Guard {
  /** False if a document can pass and still fail to load. */
  readonly isExact: boolean;
}

const prepared = new WeakMap<EntitySchema, { readonly variants: number; readonly guard: LoadGuard }>();

export function loadGuardOf(schema: EntitySchema): LoadGuard {
  // A module that is loaded later can add a variant.
  const variants = variantsOf(schema).length;
  const known = prepared.get(schema);
  if (known?.variants === variants) return known.guard;
  const fit = new Fit(false);
  const isBroken = not(fit.document(schema));
  const guard = { path: '', message: 'cannot be loaded', isRemote: true, isBroken, isExact: fit.isExact };
  prepared.set(schema, { variants, guard });
  return guard;
}
