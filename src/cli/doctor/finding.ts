/** A problem stops transactions. Under a warning they run, with a weaker promise. */
export interface Finding {
  readonly level: 'ok' | 'warning' | 'problem';
  readonly text: string;
  readonly fix?: string;
}

/** The parts of a server's answer to `hello` that the checks read. */
export interface Hello {
  readonly setName?: string;
  readonly hosts?: string[];
  readonly passives?: string[];
  readonly arbiters?: string[];
  readonly primary?: string;
  readonly isWritablePrimary?: boolean;
  /** Set by a member that has no valid configuration. */
  readonly isreplicaset?: boolean;
  readonly msg?: string;
  readonly serviceId?: unknown;
}

export const ok = (text: string): Finding => ({ level: 'ok', text });
export const warning = (text: string, fix: string): Finding => ({ level: 'warning', text, fix });
export const problem = (text: string, fix: string): Finding => ({ level: 'problem', text, fix });
