import { createHook, executionAsyncResource } from 'node:async_hooks';
import { promiseHooks } from 'node:v8';
import { setImmediate } from '../runtime/index.js';

/** Is told about whoever awaits one promise, or a `.then` chain made from it. */
export interface Follower {
  /** An `await` or a `then` was attached. */
  attached(): void;
  /** Such a continuation is about to run, and is the current async resource. */
  resuming(): void;
}

const followed = new WeakMap<object, Follower>();
/** Unsettled promises, and continuations that have not run. One pair of hooks serves all, and is off at zero. */
let pending = 0;
let stopFollowing: (() => void) | undefined;
let sweepIsDue = false;

function onPromise(promise: Promise<unknown>, parent: Promise<unknown> | undefined): void {
  const follower = parent && followed.get(parent);
  if (follower === undefined) return;
  followed.set(promise, follower);
  pending++;
  follower.attached();
}

// Not `promiseHooks.onBefore`: that may run before Node has made the promise the current resource (the order changes
// whenever a tracer starts), and a store entered then would land on a resource that other tasks share.
const beforeContinuation = createHook({
  before(): void {
    const resource = executionAsyncResource();
    const follower = followed.get(resource);
    if (follower === undefined) return;
    followed.delete(resource);
    follower.resuming();
    release();
  },
});

function release(): void {
  if (--pending > 0 || sweepIsDue) return;
  sweepIsDue = true;
  setImmediate(sweep);
}

function sweep(): void {
  sweepIsDue = false;
  if (pending === 0) stopHooks();
}

export function stopHooks(): void {
  stopFollowing?.();
  stopFollowing = undefined;
  beforeContinuation.disable();
}

/** A promise that settles as `work` does, and whose continuations `follower` is told about. */
export function follow<Result>(work: Promise<Result>, follower: Follower): Promise<Result> {
  pending++;
  if (stopFollowing === undefined) {
    beforeContinuation.enable();
    stopFollowing = promiseHooks.onInit(onPromise) as () => void;
  }
  // A promise of its own, so that only the caller's handlers count as attached.
  const promise = new Promise<Result>((resolve, reject) => {
    void work.then(resolve, reject).then(release);
  });
  followed.set(promise, follower);
  return promise;
}
