import { type Document, ReadPreference } from 'mongodb';
import { TacitError } from '../errors/index.js';
import type { TransactionRunner, AmbientContext } from '../transaction/index.js';
import type { Command } from './command.js';
import { concernsOf } from './placement.js';

export function notInTransaction(what: string, remedy: string): TacitError {
  return new TacitError('NOT_ALLOWED_IN_TRANSACTION', `${what}. ${remedy}`);
}

export function refuseSessionOption(options: Document | undefined): void {
  if (options?.session === undefined) return;
  throw new TacitError(
    'INVALID_ARGUMENT',
    'Tacit takes no session option: calls use the ambient one. Remove it, or use the driver inside db.native().',
  );
}

/** The driver would drop these in silence. */
export function refuseOwnConcerns(options: Document | undefined): void {
  const kind = options?.readConcern !== undefined ? 'read' : options?.writeConcern !== undefined ? 'write' : undefined;
  if (kind === undefined) return;
  throw notInTransaction(
    `Cannot set ${kind} concern after starting a transaction`,
    `MongoDB has one for the whole transaction: give ${kind}Concern to the transaction instead of the call.`,
  );
}

export function refuseSecondaryRead(options: Document | undefined, tx: TransactionRunner): void {
  const own = options?.readPreference === undefined ? undefined : ReadPreference.fromOptions(options);
  const { mode } = own ?? tx.settings.readPreference;
  if (mode === 'primary') return;
  throw notInTransaction(
    `Read preference in a transaction must be primary, not: ${mode}`,
    'Remove the readPreference, or read apart with db.outside(fn).',
  );
}

/** A command's options outside a transaction: its own, over its target's concerns, over the ambient ones. */
export function optionsOutside(
  { access, operation, options, target }: Command<unknown>,
  ambient: AmbientContext,
): Document {
  const inherited = ambient.overrides?.concerns;
  const concerns = inherited === undefined ? target.concerns : concernsOf(target.concerns, inherited);
  const result: Document = { ...options };
  if (concerns === undefined) return result;
  if (access === 'read' || operation === 'aggregate') {
    result.readConcern ??= concerns.readConcern;
    result.readPreference ??= concerns.readPreference;
  }
  if (access !== 'read') result.writeConcern ??= concerns.writeConcern;
  return result;
}
