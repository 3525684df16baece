import { TacitError } from '../errors/index.js';
import { type AttemptOutcome, context, trackCall } from '../transaction/index.js';
import { wrap } from './methods.js';

// Mongoose forgets a document's changes once it has sent them, and knows nothing of Tacit's rollbacks and retries.

const builtIn = new WeakMap<object, AttemptOutcome>();
const savedIn = new WeakMap<object, AttemptOutcome>();

/** Refuses the saves that would lose a change, or apply it twice. */
export function guardDocuments(model: { readonly prototype: object }): void {
  // The constructor calls this for new and for loaded documents. If it did not, saves would be refused, not lost.
  wrap<object>(model.prototype, '$__buildDoc', (document, args, original) => {
    const { scope } = context.current;
    if (scope !== undefined) builtIn.set(document, scope.attempt.outcome);
    return original(...args);
  });
  for (const name of ['save', '$save']) {
    wrap<object>(model.prototype, name, (document, args, original) => saving([document], () => original(...args)));
  }
  wrap(model, 'bulkSave', (_, args, original) =>
    saving(Array.isArray(args[0]) ? (args[0] as object[]) : [], () => original(...args)),
  );
}

async function saving(documents: readonly object[], save: () => unknown): Promise<unknown> {
  const { scope, native } = context.current;
  for (const document of documents) {
    const outcome = savedIn.get(document)?.value;
    if (outcome === 'aborted' || outcome === 'unknown') throw rolledBack();
    if (scope?.tx.isManual === false && builtIn.get(document) !== scope.attempt.outcome) throw fromOutside();
  }
  if (scope === undefined) return await save();
  for (const document of documents) {
    savedIn.set(document, scope.attempt.outcome);
    // A nested scope may roll back while its attempt goes on.
    scope.attempt.undoLog.onUndo(() => savedIn.set(document, { value: 'aborted' }));
  }
  // As one call, so that the commit waits for Mongoose's validation and hooks too.
  return await (native?.raised === true ? save() : trackCall(async () => await save()));
}

function fromOutside(): TacitError {
  return new TacitError(
    'UNSAFE_RETRY',
    "This Mongoose document was loaded or built outside the transaction's callback, so a retry would lose its changes " +
      'or apply them twice. It was not saved. Load it inside the callback, or use updateOne().',
  );
}

function rolledBack(): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    'This Mongoose document was saved in a transaction that is not known to have committed, and Mongoose would not ' +
      'send those changes again. Load it anew.',
  );
}
