import type { Document } from 'mongodb';

/** One write to a collection, in the server's terms. */
export type WriteStatement =
  | { readonly kind: 'insert'; readonly documents: readonly Document[] }
  | {
      readonly kind: 'update' | 'replace' | 'delete';
      readonly filter: Document;
      /** Operators, a pipeline or a document; undefined for a delete. */
      readonly change: Document | undefined;
      readonly isMany: boolean;
      readonly options: Document | undefined;
    };

/** What the result of a command says of the documents that it wrote. */
export interface ResultReader<Result> {
  /** Whether the command found something to write. Default: true. */
  readonly wrote?: (result: Result) => boolean;
  readonly upsertedIds?: (result: Result) => unknown[];
}

/** A command that writes, described so that the foreign keys can be kept. */
export interface WriteRequest<Result> extends ResultReader<Result> {
  readonly statements: readonly WriteStatement[];
  readonly options: Document | undefined;
  /** Sends the command. It may be called again in a retry. `filter` takes the place of that of its only statement. */
  send(options: Document | undefined, filter?: Document): Promise<Result>;
}
