// What only shows with several processes, several members, or waits that are too long for the test suite.
import { tmpdir } from 'node:os';
import { startServer } from 'tacit-odm/testing';
import { Workspace } from '../../src/testing/server/workspace.js';
import { checkRollingDeploy } from './deploy/rolling.js';
import { checkLongWaits, checkManyWorkers, checkMemberDown } from './deploy/start-up.js';
import { check } from './support/run.js';

{
  await using server = await startServer();
  await check('a long wait at start-up says what it is for', () => checkLongWaits(server.uri));
  await check('a hundred topics and a hundred databases share one stream', () => checkManyWorkers(server.uri));
}

await using server = await startServer({ nodes: 3 });
await check('a rolling deploy from the last release loses, doubles and stalls nothing', async () => {
  const workspace = new Workspace(tmpdir());
  await checkRollingDeploy(workspace, server.uri).finally(() => workspace.close());
});
await check('index builds end with one of three members down', () => checkMemberDown(server.uri));
