import type { CommandStartedEvent } from 'mongodb';
import { DB } from 'tacit-odm';

/** What the server was really sent. */
export interface Wire<Result> {
  result: Result;
  /** The read concern levels that were asked for. */
  levels: string[];
  /** How many transactions were started. */
  transactions: number;
  /** The collections that were written in a transaction. */
  written: string[];
}

interface Command {
  readConcern?: { level?: string };
  startTransaction?: boolean;
  autocommit?: false;
  insert?: string;
  update?: string;
}

/** Runs `work`, and reports the commands sent meanwhile. `DB` must be connected with `monitorCommands`. */
export async function onTheWire<Result>(work: () => Promise<Result>): Promise<Wire<Result>> {
  const sent: Command[] = [];
  const record = ({ command }: CommandStartedEvent): void => void sent.push(command);
  DB.client.on('commandStarted', record);
  const result = await work().finally(() => DB.client.off('commandStarted', record));
  const transactional = sent.filter(({ autocommit }) => autocommit === false);
  return {
    result,
    levels: [...new Set(sent.flatMap(({ readConcern }) => readConcern?.level ?? []))],
    transactions: sent.filter(({ startTransaction }) => startTransaction).length,
    written: [...new Set(transactional.flatMap(({ insert, update }) => insert ?? update ?? []))],
  };
}
