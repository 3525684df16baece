import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** A child process that answers one request at a time. */
export class Child<Request> {
  readonly #process: ChildProcess;

  constructor(module: URL, args: readonly string[], execPath = process.execPath) {
    this.#process = fork(fileURLToPath(module), args, { execPath, execArgv: [...process.execArgv, '--expose-gc'] });
  }

  ask<Reply>(request: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const onExit = (code: number | null): void => reject(new Error(`A benchmark process ended with code ${code}.`));
      this.#process.once('exit', onExit).once('message', ({ reply }: { reply: Reply }) => {
        this.#process.off('exit', onExit);
        resolve(reply);
      });
      this.#process.send({ request });
    });
  }

  stop(): void {
    if (this.#process.connected) this.#process.disconnect();
  }
}

/** The child's side. An error ends the process, and with it the benchmark. */
export function answer<Request>(handle: (request: Request) => Promise<unknown>): void {
  process.on(
    'message',
    ({ request }: { request: Request }) => void handle(request).then((reply) => process.send?.({ reply })),
  );
  process.on('disconnect', () => process.exit());
}
