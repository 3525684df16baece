import type { ChildProcess } from 'node:child_process';
import { channel } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { Ambient } from '../../context/index.js';
import { startServer } from '../server/start-server.js';

interface Inquiry {
  uri?: Promise<string>;
}

// Jest gives each test file its own modules and globals. A named channel is one thing that they all share.
const inquiries = channel('tacit:testing:shared-server');
const spawns = channel('child_process');

/** The URI of this process's server, which starts at the first call. */
export function sharedServer(): Promise<string> {
  const inquiry: Inquiry = {};
  inquiries.publish(inquiry);
  if (inquiry.uri !== undefined) return inquiry.uri;

  const uri = startInBackground();
  const answer = (message: unknown): void => void ((message as Inquiry).uri = uri);
  inquiries.subscribe(answer);
  uri.catch(() => inquiries.unsubscribe(answer));
  return uri;
}

/** Nobody stops this server: its processes let ours exit, and its watchdog then cleans up. */
async function startInBackground(): Promise<string> {
  const children: ChildProcess[] = [];
  // The context tells the server's processes from those that a test spawns meanwhile.
  const spawner = new Ambient<{ children?: ChildProcess[] }>({});
  const collect = (message: unknown): void =>
    void spawner.current.children?.push((message as { process: ChildProcess }).process);
  spawns.subscribe(collect);
  try {
    const { uri } = await spawner.run({ children }, () => startServer());
    for (const child of children) {
      child.unref();
      (child.stdin as Socket | null)?.unref();
    }
    return uri;
  } finally {
    spawns.unsubscribe(collect);
  }
}
