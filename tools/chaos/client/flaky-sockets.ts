import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import type { Dice } from '../dice.js';
import type { Note } from '../journal.js';
import { DROPS, SILENCES } from '../orders.js';

const [BEFORE, AFTER] = DROPS;

/** Asks `passes` about all that this process sends on any socket. */
function onEachWrite(passes: (socket: Socket, chunk: Buffer) => boolean): void {
  subscribe('net.client.socket', (message) => {
    const { socket } = message as { socket: Socket };
    const write = socket._write.bind(socket);
    // As on a real network, a lost write succeeds. The driver would wait for ever for one that did not.
    socket._write = (chunk: Buffer, encoding, done) => (passes(socket, chunk) ? write(chunk, encoding, done) : done());
  });
}

/**
 * Breaks this process's connections at some of its commits: before the command goes out, or when the server's reply
 * arrives. Drops come in bursts, since the driver hides a single one by sending the commit again.
 */
export function dropSomeCommits(dice: Dice, note: Note): void {
  let calm = 5 + dice(10);
  let bursts = 0;
  let left = 0;

  function nextDrop(): (typeof DROPS)[number] | undefined {
    if (left === 0) {
      if (calm-- > 0) return undefined;
      [calm, left] = [20 + dice(Math.min(20 * ++bursts, 100)), 1 + dice(4)];
      return bursts % 2 === 0 ? BEFORE : AFTER;
    }
    left--;
    return DROPS[dice(3)];
  }

  onEachWrite((socket, chunk) => {
    const drop = chunk.includes('commitTransaction') ? nextDrop() : undefined;
    const cut = (): boolean => {
      note({ event: 'tally', detail: drop });
      socket.push = () => false;
      setImmediate(() => socket.destroy());
      return false;
    };
    if (drop === AFTER) socket.push = cut;
    return drop === BEFORE ? cut() : true;
  });
}

/**
 * Makes a connection go silent at some commands of this process's transactions, as when a firewall forgets it. Either
 * the command or its reply vanishes, and the socket stays open. The two take turns, starting with `SILENCES[side]`.
 */
export function silenceSomeCommands(dice: Dice, side: number, note: Note): void {
  let calm = 20 + dice(20);
  let silences = 0;
  onEachWrite((socket, chunk) => {
    // Half of the silences are at a commit, where it is hardest to recover from.
    const isEligible = chunk.includes(silences % 4 < 2 ? 'autocommit' : 'commitTransaction');
    if (!chunk.includes('autocommit') || calm-- > 0 || !isEligible) return true;
    const detail = SILENCES[(side + silences++) % 2];
    calm = Math.min(200 * silences, 2_000) + dice(100);
    note({ event: 'tally', detail });
    socket.push = () => true;
    return detail !== SILENCES[0];
  });
}
