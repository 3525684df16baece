export type Role = 'teller' | 'publisher' | 'worker';

/** What a client process is started with. */
export interface Orders {
  readonly role: Role;
  readonly uri: string;
  readonly database: string;
  readonly w: 'majority' | 1;
  readonly seed: number;
  /** Whether each job has an idempotency key, and is repeated by another client if its own is killed. */
  readonly hasKeys: boolean;
  readonly journal: string;
  /** Its jobs are `first`, `first + stride` and so on. */
  readonly first: number;
  readonly stride: number;
}

/** What a running client is sent: the limit below which it may begin jobs, or jobs of another client to repeat. */
export type Instruction = number | readonly number[];

export const ACCOUNTS = 40;
export const OPENING_BALANCE = 1_000;
export const COUNTERS = 8;
/** The reason of the rollbacks that the clients ask for. */
export const ON_PURPOSE = 'on purpose';
/** The reason of a rollback at the short time limit of a client that has no socket timeout. */
export const OUT_OF_TIME = 'out of time';
/** The detail of a job that is begun because another client died with it. */
export const REPEAT = 'repeat';
export const SILENCES = ['connection silent before a command', 'connection silent before a reply'] as const;
export const DROPS = ['connection dropped before a commit', 'reply to a commit lost'] as const;
