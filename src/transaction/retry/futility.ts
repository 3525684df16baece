import { messageOf } from '../../errors/index.js';
import { now } from '../../runtime/index.js';
import type { Attempt, RetryRequest } from '../attempt/attempt.js';
import { abortedInNative, blockedByParent, conflictsWithItself, keepsNeedingCollections } from '../errors.js';

/** How long conflicts may go on in a collection that a suspended parent has written before the parent is blamed. */
export const PARENT_PATIENCE_MS = 1_500;
/** Retries to verify, with no transient error between them. */
const MAX_VERIFICATIONS = 3;
/** Retries to create collections: in all, and after which the callback got no further than before. */
const MAX_SYNCS = 50;
const MAX_SYNCS_WITHOUT_PROGRESS = 2;
/** Attempts in a row that conflict where their own separate work has written. A rival may be the cause of a few. */
const MAX_SELF_CONFLICTS = { likely: 3, possible: 20 };

/** Recognises the failures that would come back in every attempt until the timeout. */
export class FutilityCheck {
  #suspectSince: number | undefined;
  #wasAbortedUnseen = false;
  #selfConflicts = 0;
  #verifications = 0;
  #syncs = 0;
  #syncsWithoutProgress = 0;
  #furthest = -1;

  /** `error` is what the callback threw. */
  assertWorthRetrying(failed: Attempt, request: RetryRequest, error: unknown): void {
    this.#suspectSince = request.suspectsParent ? (this.#suspectSince ?? now()) : undefined;
    if (this.#suspectSince !== undefined && now() - this.#suspectSince > PARENT_PATIENCE_MS)
      throw blockedByParent(error);

    const { selfConflict } = failed;
    this.#selfConflicts = selfConflict === undefined ? 0 : this.#selfConflicts + 1;
    if (selfConflict !== undefined && this.#selfConflicts >= MAX_SELF_CONFLICTS[selfConflict])
      throw conflictsWithItself(failed.number, error);

    const wasAbortedUnseen = failed.traffic.hasRunNative && /has been aborted/.test(messageOf(request.error));
    if (wasAbortedUnseen && this.#wasAbortedUnseen) throw abortedInNative(request.error);
    this.#wasAbortedUnseen = wasAbortedUnseen;

    if (request.reason === 'check' && ++this.#verifications > MAX_VERIFICATIONS) throw error;
    if (request.reason === 'transient' || request.reason === 'turn') this.#verifications = 0;
    if (request.reason === 'sync') this.#countSync(failed.progress, request.error);
  }

  #countSync(progress: number, cause: unknown): void {
    if (progress <= this.#furthest) this.#syncsWithoutProgress++;
    this.#furthest = Math.max(this.#furthest, progress);
    if (++this.#syncs > MAX_SYNCS || this.#syncsWithoutProgress > MAX_SYNCS_WITHOUT_PROGRESS) {
      throw keepsNeedingCollections(this.#syncs, cause);
    }
  }
}
