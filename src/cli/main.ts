#!/usr/bin/env node
import { run } from './program.js';

function flushed(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((resolve) => stream.write('', resolve));
}

// A reader that has gone, such as `head`, must not stop a migration midway.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

void run(process.argv).then(async (code) => {
  await Promise.all([flushed(process.stdout), flushed(process.stderr)]);
  // The user's modules may have left timers and sockets open.
  process.exit(code);
});
