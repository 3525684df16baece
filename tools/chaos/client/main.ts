import { subscribe } from 'node:diagnostics_channel';
import { type CommandEvent, DB, type RetryEvent, type WaitEvent } from 'tacit-odm';
import { diceFor } from '../dice.js';
import { journalWriter } from '../journal.js';
import { type Instruction, type Orders, REPEAT } from '../orders.js';
import { dropSomeCommits, silenceSomeCommands } from './flaky-sockets.js';
import { nameOf, runJob } from './job.js';
import { consume, mailModels, publish } from './mail.js';
import { bankModels, transfer } from './teller.js';

const CONCURRENCY = 4;
const SOCKET_TIMEOUT_MS = 2_500;
const SHORT_TIMEOUT_MS = 6_000;

const { role, uri, database, w, seed, hasKeys, journal, first, stride } = JSON.parse(process.argv[2] ?? '') as Orders;
const seat = first % stride;
const note = journalWriter(journal);
const tally = (detail: string): void => note({ event: 'tally', detail });
// Only a time limit ends the wait on a silent connection: the driver's in half of the clients, Tacit's in the others.
const hasSocketTimeout = role === 'worker' || seat % 2 === 0;
const timeoutMS = hasSocketTimeout ? undefined : SHORT_TIMEOUT_MS;

process.on('disconnect', () => process.exit(1));
process.on('warning', (warning) => tally(`warnings: ${nameOf(warning)}`));
dropSomeCommits(diceFor(seed, role, first), note);
silenceSomeCommands(diceFor(seed, role, first, 'silence'), seat % 2, note);
subscribe('tacit:retry', (event) => tally(`reruns: ${(event as RetryEvent).reason}`));
subscribe('tacit:wait:start', (event) => (event as WaitEvent).reason === 'turn' && tally('waits for a turn'));
subscribe('tacit:command:start', (event) => (event as CommandEvent).batchSize > 1 && tally('batched commands'));

await DB.connect(uri, {
  database,
  models: role === 'teller' ? bankModels : mailModels,
  writeConcern: { w },
  socketTimeoutMS: hasSocketTimeout ? SOCKET_TIMEOUT_MS : 0,
  // After each dropped connection the driver otherwise waits up to 500 ms before it looks at the server again.
  minHeartbeatFrequencyMS: 50,
  onError: (error) => tally(`sent to onError: ${nameOf(error)}`),
});

let next = first;
let limit = 0;
let running = 0;

function begin(job: number, detail?: string): Promise<void> {
  note({ event: 'begun', job, detail });
  return runJob(
    { job, dice: diceFor(seed, job), note, timeoutMS, hasKey: hasKeys },
    role === 'teller' ? transfer : publish,
  );
}

function fill(): void {
  for (; running < CONCURRENCY && next < limit; next += stride) {
    running++;
    void begin(next).then(() => {
      running--;
      fill();
    });
  }
}

if (role === 'worker') await consume(note);
process.on('message', (instruction: Instruction) => {
  if (typeof instruction === 'number') limit = instruction;
  else for (const job of instruction) void begin(job, REPEAT);
  fill();
});
process.send?.('ready');
