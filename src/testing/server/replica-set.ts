import type { Db, Document } from 'mongodb';
import { isServerError } from '../../errors/index.js';
import { newClient } from '../../gateway/index.js';
import { HOST, waitUntil } from './mongod.js';

export const REPLICA_SET = 'tacit';

/** Makes the servers on `ports` one replica set, and waits until it has a primary and all the others follow. */
export async function formReplicaSet(ports: readonly number[]): Promise<void> {
  const hosts = ports.map((port) => `${HOST}:${port}`);
  const clients = hosts.map((host) => newClient(`mongodb://${host}`, { directConnection: true }));
  const members = clients.map((client) => client.db('admin'));
  const [first] = members as [Db];
  try {
    await waitUntil('the replica set to take its configuration', () => configure(first, hosts));
    await waitUntil('the replica set to elect a primary', async () => {
      const states = await Promise.all(members.map((member) => member.command({ hello: 1 })));
      if (!states.every((state) => state.isWritablePrimary || state.secondary)) return false;
      if (states.some((state) => state.isWritablePrimary)) return true;
      // Saves waiting for the election timeout. If the first member cannot win, that timeout elects another.
      if (hosts.length > 1 && !states.some((state) => state.primary)) {
        await first.command({ replSetStepUp: 1 }).catch(() => {});
      }
      return false;
    });
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

/** False while the member is still reading the configuration that it kept. */
async function configure(member: Db, hosts: readonly string[]): Promise<boolean> {
  const config = {
    _id: REPLICA_SET,
    members: hosts.map((host, _id) => ({ _id, host })),
    settings: { heartbeatIntervalMillis: 500, electionTimeoutMillis: 5000 },
  };
  try {
    const kept = await keptConfig(member);
    if (kept === undefined) await member.command({ replSetInitiate: config });
    else if (kept.members.some(({ host }, index) => host !== hosts[index])) {
      // The data was last served on other ports.
      await member.command({ replSetReconfig: { ...kept, members: config.members }, force: true });
    }
    return true;
  } catch (error) {
    const early = ['AlreadyInitialized', 'ConfigurationInProgress', 'NotYetInitialized'];
    if (isServerError(error) && early.includes(error.codeName ?? '')) return false;
    throw error;
  }
}

async function keptConfig(member: Db): Promise<{ members: Document[] } | undefined> {
  try {
    return (await member.command({ replSetGetConfig: 1 })).config as { members: Document[] };
  } catch (error) {
    if (isServerError(error) && error.codeName === 'NotYetInitialized') return undefined;
    throw error;
  }
}
