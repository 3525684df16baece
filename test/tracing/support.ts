import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { onTestFinished } from 'vitest';

const KINDS = ['transaction', 'attempt', 'wait', 'command', 'publish', 'delivery'];
export const CHANNELS = ['tacit:retry', ...KINDS.flatMap((kind) => [`tacit:${kind}:start`, `tacit:${kind}:end`])];

/** Listens to a channel until the test ends. */
export function listen(name: string, listener: (event: any) => void) {
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
}

export function nextEvent(name: string) {
  return new Promise<any>((resolve) => listen(name, resolve));
}
