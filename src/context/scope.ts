import type { ReadConcernLike, ReadPreferenceLike, WriteConcernSettings } from 'mongodb';
import type { Tenant } from './tenant.js';

/** How commands read and write, under the driver's names. */
export interface Concerns {
  readConcern?: ReadConcernLike;
  readPreference?: ReadPreferenceLike;
  writeConcern?: WriteConcernSettings;
}

/** What the enclosing `within` calls ask for, merged. */
export interface Overrides {
  readonly connection: object | undefined;
  readonly database: string | undefined;
  readonly concerns: Concerns | undefined;
  /** It holds for every connection, since a tenant belongs to the request and not to a database. */
  readonly tenant?: Tenant | undefined;
  /** The connections that `within` was called on or named. Handles of any other keep to their own database. */
  readonly through: readonly object[];
}

/** A state that ends by itself, wherever the scopes that carry it have spread to. */
export interface Flag {
  raised: boolean;
}

/** Everything that a call takes from its surroundings. The transaction layer supplies the three kinds of member. */
export interface ContextOf<Scope, Call, Session> {
  /** The transaction that calls join. It stays after that has ended, so that late calls can be refused. */
  readonly scope: Scope | undefined;
  /** The call or joined scope, of that transaction, that is running. */
  readonly callNode: Call | undefined;
  /** The transaction that this work has stepped out of. */
  readonly suspended: Scope | undefined;
  /** The transaction that a repeated commit or rollback addresses, until the next command. */
  readonly ended: { scope: Scope | undefined } | undefined;
  readonly session: Session | undefined;
  readonly overrides: Overrides | undefined;
  /** Raised while a `beginTransaction` has no `await` on it. */
  readonly unawaited: (Flag & { readonly site: Error }) | undefined;
  /** Raised while a `native` callback runs. */
  readonly native: Flag | undefined;
  readonly inHook: boolean;
  /** The write of an instance whose after hook this is. */
  readonly hookWrite: object | undefined;
  /** The call whose hook or validator is running, if that call holds an in-memory lock. */
  readonly lockHolder: object | undefined;
  /** The outbox message whose handler this is. */
  readonly handling: object | undefined;
  /** In an outbox handler or a migration, whose return Tacit records as success: its open manual transactions. */
  readonly begun: Set<Scope> | undefined;
}

export const EMPTY_CONTEXT: ContextOf<never, never, never> = {
  scope: undefined,
  callNode: undefined,
  suspended: undefined,
  ended: undefined,
  session: undefined,
  overrides: undefined,
  unawaited: undefined,
  native: undefined,
  inHook: false,
  hookWrite: undefined,
  lockHolder: undefined,
  handling: undefined,
  begun: undefined,
};
