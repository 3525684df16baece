import type { ChangeStream, Document, MongoClient } from 'mongodb';
import { setImmediate } from '../../runtime/index.js';

/** Why a read was given up. The feed opens another cursor. */
export const MEMBER_LOST = new Error('A member of the replica set was lost under the change stream.');

const cursorsOf = new WeakMap<MongoClient, Set<() => void>>();

/** One listener for each client, however many streams it has. */
function onMemberLost(client: MongoClient): Set<() => void> {
  const known = cursorsOf.get(client);
  if (known !== undefined) return known;
  const listeners = new Set<() => void>();
  cursorsOf.set(client, listeners);
  client.on('serverDescriptionChanged', ({ previousDescription, newDescription }) => {
    if (newDescription.type !== 'Unknown' || previousDescription.type === 'Unknown') return;
    // In a turn of its own, so that no event is halfway between the driver and the reader.
    for (const listener of listeners) setImmediate(listener);
  });
  return listeners;
}

export function ignore(): void {
  // The failure is told elsewhere, or comes after the end.
}

/**
 * One of the driver's streams, given up as soon as a member is lost. The driver would wait out its server selection
 * timeout for that very member twice, for `getMore` and for `killCursors`, before it resumed: a minute by default.
 */
export class ChangeCursor {
  /** Resolves when the server has answered the `aggregate`. */
  readonly opened: Promise<void>;
  /** The position at which it opened, unless an event came with the opening. */
  start: Document | undefined;
  readonly #stream: ChangeStream;
  readonly #listeners: Set<() => void>;
  /** The read that is in flight, or whose result has not been taken. */
  #reading: Promise<Document | null> | undefined;
  #inFlight: Promise<unknown> | undefined;
  #giveUp: ((error: Error) => void) | undefined;
  #end: { readonly token: unknown; readonly killed: Promise<void> } | undefined;

  constructor(client: MongoClient, stream: ChangeStream) {
    this.#stream = stream;
    this.#listeners = onMemberLost(client);
    this.opened = new Promise<Document | undefined>((resolve, reject) => {
      // After an empty first batch the driver goes straight on to wait for more, and this is its only sign of life.
      // An event gives the same sign, with a token that lies past it, but then the read ends within this turn.
      stream.once('resumeTokenChanged', (token) => setImmediate(resolve, token as Document));
      (this.#reading = this.#fetch()).then(() => resolve(undefined), reject);
    }).then((start) => {
      this.start = start;
      if (this.#end === undefined) this.#listeners.add(this.#onMemberLost);
    });
  }

  /** The position after the last read that ended. */
  get token(): Document | undefined {
    return (this.#end ? this.#end.token : this.#stream.resumeToken) ?? undefined;
  }

  /** Whether the server, or the client's owner, has ended it. */
  get isExhausted(): boolean {
    return this.#end === undefined && this.#stream.closed;
  }

  /** The next event, or null if none has come for a while. */
  async read(): Promise<Document | null> {
    if (this.#reading === undefined && this.#end !== undefined) throw MEMBER_LOST;
    const event = await (this.#reading ??= this.#fetch());
    this.#reading = undefined;
    return event;
  }

  close(): Promise<void> {
    if (this.#end !== undefined) return this.#end.killed;
    this.#listeners.delete(this.#onMemberLost);
    // A cursor can be killed only once it has an id, and a read in flight may yet resume on a new one.
    const killed = this.#killAfter(this.opened);
    void killed.then(() => this.#killAfter(this.#inFlight));
    this.#end = { token: this.#stream.resumeToken, killed };
    return killed;
  }

  readonly #onMemberLost = (): void => {
    this.#giveUp?.(MEMBER_LOST);
    void this.close();
  };

  #fetch(): Promise<Document | null> {
    return new Promise((resolve, reject) => {
      this.#giveUp = reject;
      this.#inFlight = this.#stream.tryNext().then(resolve, reject);
    });
  }

  async #killAfter(step: Promise<unknown> | undefined): Promise<void> {
    await step?.catch(ignore);
    await this.#stream.close().catch(ignore);
  }
}
