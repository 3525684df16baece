import { MongoClient } from 'mongodb';
import { DATABASE, PLAIN_CONCERN } from '../libraries/library.js';
import { connectTacit } from '../libraries/tacit-models.js';
import { answer } from '../protocol.js';
import { context } from './context.js';
import { files, gigabyte } from './files.js';
import { growth } from './growth.js';
import { memory } from './memory.js';
import type { ProbeName } from './names.js';
import { outbox } from './outbox.js';
import type { Probe } from './probe.js';

const PROBES: Record<ProbeName, Probe> = { context, memory, growth, files, gigabyte, outbox };
const [uri = ''] = process.argv.slice(2);

answer<ProbeName>(async (name) => {
  await connectTacit(uri);
  return await PROBES[name](new MongoClient(uri, { writeConcern: PLAIN_CONCERN }).db(DATABASE));
});
