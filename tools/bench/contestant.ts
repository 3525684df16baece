// One library in a process of its own, so that it pays for no other's promise hooks or garbage.
import { MongoClient } from 'mongodb';
import { DATABASE, type Library, PLAIN_CONCERN } from './libraries/library.js';
import { answer } from './protocol.js';
import type { Outcome, Stage } from './task.js';
import { taskNamed } from './tasks.js';

export type Step =
  | ({ step: 'prepare'; task: string } & Pick<Stage, 'serial' | 'share' | 'variant'>)
  | { step: 'start' }
  | { step: 'run' }
  | { step: 'check'; outcomes: Outcome[] };

export interface Timing extends Outcome {
  readonly wallMS: number;
  readonly cpuMS: number;
}

const [name = '', uri = ''] = process.argv.slice(2);
const db = new MongoClient(uri, { writeConcern: PLAIN_CONCERN }).db(DATABASE);
const connected = import(`./libraries/${name}.js`).then((module: { connect(uri: string): Promise<Library> }) =>
  module.connect(uri),
);
let work: () => Promise<Outcome | void>;
let check: (outcomes: Outcome[]) => Promise<void> | void;

answer<Step>(async (request): Promise<Timing | void> => {
  if (request.step === 'start') return void (await connected);
  if (request.step === 'check') return await check(request.outcomes);
  if (request.step === 'prepare') {
    const task = taskNamed(request.task);
    const stage = { ...request, library: await connected, db };
    work = await task.prepare(stage);
    check = (outcomes) => task.check(stage, outcomes);
    return;
  }
  const cpu = process.cpuUsage();
  const start = performance.now();
  const outcome = await work();
  const wallMS = performance.now() - start;
  const { user, system } = process.cpuUsage(cpu);
  return { ...outcome, wallMS, cpuMS: (user + system) / 1000 };
});
