import { TacitError } from '../errors/index.js';

/** The version of the stored documents, which docs/migrations.md describes. */
export const FORMAT = 1;
export const RECORDS = 'tacit_migrations';
export const LOCK = 'tacit_migrations_lock';

export function checkFormat(collection: string, { v }: { v?: unknown }): void {
  if (v === FORMAT) return;
  throw new TacitError(
    'UNSUPPORTED_FORMAT',
    `A document in "${collection}" has format ${String(v)}, and this release of Tacit knows format ${FORMAT}. ` +
      'Upgrade tacit-odm to the release that wrote it.',
  );
}
