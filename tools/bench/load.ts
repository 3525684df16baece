// The clients of the HTTP task. They have a process of their own, so that their CPU time is not the server's.
import { Agent, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { range } from './documents.js';
import { answer } from './protocol.js';

export interface Load {
  readonly port: number;
  readonly requests: number;
  readonly connections: number;
}

export interface Replies {
  readonly count: number;
  /** The distinct bodies among the replies. */
  readonly bodies: string[];
}

const agent = new Agent({ keepAlive: true });

function request(port: number): Promise<string> {
  return new Promise((resolve, reject) => {
    get({ host: '127.0.0.1', port, agent }, (response) => resolve(text(response))).on('error', reject);
  });
}

answer<Load>(async ({ port, requests, connections }): Promise<Replies> => {
  const bodies = new Set<string>();
  let [sent, count] = [0, 0];
  const connection = async (): Promise<void> => {
    while (sent++ < requests) {
      bodies.add(await request(port));
      count++;
    }
  };
  await Promise.all(range(connections).map(connection));
  return { count, bodies: [...bodies] };
});
