import type { CommandStartedEvent, MongoClient } from 'mongodb';
import { CLEAN_UP_COMMENT } from '../../src/transaction/commit/clean-up.js';
import { fail, lookUp } from './failure.js';
import type { ExpectedEvents } from './format.js';
import { match, type References } from './match.js';
import { asBson, type Fields } from './values.js';

interface EventKind {
  readonly type: ExpectedEvents['eventType'];
  /** The driver's name for it. */
  readonly emittedAs: string;
  readonly fields: readonly string[];
}

const COMMAND_FIELDS = ['commandName', 'databaseName', 'hasServiceId', 'hasServerConnectionId'];
const command = (emittedAs: string, ...fields: string[]): EventKind => ({
  type: 'command',
  emittedAs,
  fields: [...COMMAND_FIELDS, ...fields],
});
const pool = (emittedAs: string, ...fields: string[]): EventKind => ({ type: 'cmap', emittedAs, fields });

const KINDS: Record<string, EventKind> = {
  commandStartedEvent: command('commandStarted', 'command'),
  commandSucceededEvent: command('commandSucceeded', 'reply'),
  commandFailedEvent: command('commandFailed'),
  poolReadyEvent: pool('connectionPoolReady'),
  poolClearedEvent: pool('connectionPoolCleared', 'hasServiceId', 'interruptInUseConnections'),
  connectionCreatedEvent: pool('connectionCreated'),
  connectionReadyEvent: pool('connectionReady'),
  connectionClosedEvent: pool('connectionClosed', 'reason'),
  connectionCheckOutStartedEvent: pool('connectionCheckOutStarted'),
  connectionCheckOutFailedEvent: pool('connectionCheckOutFailed', 'reason'),
  connectionCheckedOutEvent: pool('connectionCheckedOut'),
  connectionCheckedInEvent: pool('connectionCheckedIn'),
};

interface Observed {
  readonly name: string;
  readonly type: EventKind['type'];
  readonly fields: Fields;
}

export interface Observation {
  readonly observeEvents: readonly string[];
  readonly ignoreCommandMonitoringEvents: readonly string[];
  readonly observeSensitiveCommands: boolean;
}

/** The events of one client. */
export class EventLog {
  /** The sessions on which it has started transactions, observed or not. */
  readonly transactionSessions: unknown[] = [];
  readonly #events: Observed[] = [];
  #isStopped = false;

  constructor(client: MongoClient, observation: Observation) {
    const ignored = new Set<unknown>(['configureFailPoint', ...observation.ignoreCommandMonitoringEvents]);
    const hidden = new Set<unknown>();
    client.on('commandStarted', ({ command, requestId }: CommandStartedEvent) => {
      if (command.startTransaction === true) this.transactionSessions.push(command.lsid);
      // The driver empties the commands that hold credentials.
      if (Object.keys(command).length === 0 && !observation.observeSensitiveCommands) hidden.add(requestId);
      // A driver leaves the locks of a failed commit to the server's time limit, and so sends nothing like this.
      if (command.comment === CLEAN_UP_COMMENT) hidden.add(requestId);
    });
    for (const name of observation.observeEvents) {
      const { type, emittedAs, fields } = lookUp(KINDS, name, 'event');
      client.on(emittedAs, (event: Fields) => {
        if (this.#isStopped || ignored.has(event.commandName) || hidden.has(event.requestId)) return;
        const all: Fields = {
          ...event,
          hasServiceId: event.serviceId != null,
          hasServerConnectionId: event.serverConnectionId != null,
        };
        // Copied now, since the driver may change a command to send it again.
        const copies = fields.map((field): [string, unknown] => [field, asBson(all[field], all[field] === undefined)]);
        this.#events.push({ name, type, fields: Object.fromEntries(copies) });
      });
    }
  }

  get commands(): Fields[] {
    return this.#events
      .filter(({ name }) => name === 'commandStartedEvent')
      .map(({ fields }) => fields.command as Fields);
  }

  stop(): void {
    this.#isStopped = true;
  }

  match({ client, eventType, events, ignoreExtraEvents }: ExpectedEvents, references: References): void {
    const observed = this.#events.filter(({ type }) => type === eventType);
    const summary = observed.map(({ name, fields }) => (fields.commandName as string | undefined) ?? name).join(', ');
    if (observed.length < events.length || (observed.length > events.length && !ignoreExtraEvents)) {
      fail(`${client}: expected ${events.length} events, got ${observed.length} (${summary})`);
    }
    events.forEach((expected, index) => {
      const { name, fields } = observed[index] as Observed;
      const path = `${client}: event ${index + 1} of (${summary})`;
      const wanted = Object.keys(expected).join();
      if (wanted !== name) fail(`${path}: expected ${wanted}, got ${name}`);
      for (const [field, value] of Object.entries(expected[name] as Fields)) {
        match(value, lookUp(fields, field, `${name} field`), `${path}: ${field}`, references);
      }
    });
  }
}
