import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import type { Dice } from '../dice.js';
import type { Note } from '../journal.js';
import { DROPS } from '../orders.js';

const [BEFORE, AFTER] = DROPS;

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

  subscribe('net.client.socket', (message) => {
    const { socket } = message as { socket: Socket };
    const write = socket._write.bind(socket);
    socket._write = (chunk: Buffer, encoding, done) => {
      const drop = chunk.includes('commitTransaction') ? nextDrop() : undefined;
      const cut = (): boolean => {
        note({ event: 'tally', detail: drop });
        socket.push = () => false;
        // As on a real network, the write itself succeeds. The driver would wait for ever for one that did not.
        setImmediate(() => socket.destroy());
        return false;
      };
      if (drop === AFTER) socket.push = cut;
      if (drop !== BEFORE) return write(chunk, encoding, done);
      cut();
      done();
    };
  });
}
