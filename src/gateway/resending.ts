import type { AbstractCursor, Document } from 'mongodb';
import { commandSpan } from '../tracing/index.js';
import type { SentCommand, TransactionScope } from '../transaction/index.js';
import type { BatchPart, CollectionTarget, Command } from './command.js';
import { translate } from './server-errors.js';
import type { CursorCommand } from './stream.js';
import { traced } from './trace.js';

// The attempt's command log keeps these closures. They are made here, where they cannot capture a command's result.

type Run = (options: Document) => Promise<unknown>;

function batchRun({ batch, target }: Command<unknown>, items: readonly unknown[]): Run {
  const { batcher } = batch as BatchPart<unknown, unknown>;
  return (options) => batcher.run(items, options, target as CollectionTarget);
}

/** `items` is set if the command went out in a batch with others. */
export function sentCommand(
  command: Command<unknown>,
  scope: TransactionScope,
  items: readonly unknown[] | undefined,
): SentCommand {
  const { operation, target, access, options, input } = command;
  const run: Run = items === undefined ? command.resend || command.run : batchRun(command, items);
  const send = (): Promise<unknown> => run({ ...options, session: scope.attempt.session });
  return {
    operation,
    collection: target.namespace?.key,
    isRead: access === 'read',
    input: input === undefined ? undefined : [input, options],
    resend: () =>
      (commandSpan.active ? traced(operation, target, scope, items?.length ?? 1, send) : send()).catch(
        (error: unknown) => Promise.reject(translate(error, target)),
      ),
  };
}

export async function nextBatch(cursor: AbstractCursor<Document>): Promise<Document[]> {
  return (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
}

/** Reads a stream's batches again, through a cursor of its own. Give `first` for the first batch, then `more`. */
export function streamResender(
  open: CursorCommand['open'],
  closers: Set<() => Promise<void>>,
): Record<'first' | 'more', Run> {
  let cursor: AbstractCursor<Document> | undefined;
  const close = async (): Promise<void> => {
    closers.delete(close);
    await cursor?.close();
  };
  return {
    async first(options) {
      await close();
      closers.add(close);
      return await nextBatch((cursor = open(options)));
    },
    more: () => nextBatch(cursor as AbstractCursor<Document>),
  };
}
