#!/usr/bin/env node
import { run } from './program.js';
import { flush } from './terminal.js';

// A reader that has gone, such as `head`, must not stop a migration midway.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

void run(process.argv).then(async (code) => {
  await flush();
  // The user's modules may have left timers and sockets open.
  process.exit(code);
});
