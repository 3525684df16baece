// Programs that were written for the last release compile and run, and the data that it stored opens.
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startServer } from 'tacit-odm/testing';
import { Workspace } from '../../src/testing/server/workspace.js';
import { compile, EXAMPLES, prepareApplications } from './compat/applications.js';
import { breaksIn } from './compat/declarations.js';
import { check, report, run } from './support/run.js';

const workspace = new Workspace(tmpdir());
try {
  const { released, upgraded } = await prepareApplications(workspace.folder);
  report(breaksIn(released, upgraded), "the release's exports, members and interfaces");
  await Promise.all([
    check('the programs use nothing that the release lacks', () => compile(released)),
    check("the release's examples and type cases, and the programs, compile", () => compile(upgraded)),
  ]);

  await using server = await startServer();
  const node = (application: string, file: string, ...args: string[]): Promise<string> =>
    run(application, [process.execPath, `out/${file}.js`, ...args], { MONGODB_URI: server.uri });

  for (const name of EXAMPLES) {
    await check(`the release's ${name} example runs`, () => node(upgraded, `examples/${name}/main`));
  }
  await check('models keep members that have the names of later features', async () => {
    await node(released, 'programs/own-names', 'names_released');
    await node(upgraded, 'programs/own-names', 'names_upgraded');
  });
  await check('what the release stored opens', async () => {
    const notes = join(workspace.folder, 'notes.json');
    await node(released, 'programs/store', notes);
    await node(upgraded, 'programs/open', notes);
  });
} finally {
  await workspace.close();
}
