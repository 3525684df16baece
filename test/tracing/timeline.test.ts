import { Database, DB } from 'tacit-odm';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { printTimelines } from '../../src/tracing/timeline.js';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const bank = useBank();

function capture() {
  const write = vi.spyOn(process.stderr, 'write').mockImplementation(() => true);
  const stop = printTimelines();
  onTestFinished(() => {
    stop();
    write.mockRestore();
  });
  const withoutNumbers = (line: string) =>
    line
      .replace(/\d+\.\d+/g, 'T')
      .replace(/transaction \d+/, 'transaction N')
      .replace(bank.name, 'db')
      .replace(/ +/g, ' ')
      .trim();
  return { stop, printed: () => write.mock.calls.map(([text]) => String(text).trim().split('\n').map(withoutNumbers)) };
}

describe('the debug timeline', () => {
  test('shows attempts, commands, retries and waits in one write', async () => {
    await bank.fail('insert', 112);
    const { printed } = capture();
    await DB.transaction(() => Promise.all([1, 2].map((number) => Account.create({ number }))));
    expect(printed()).toEqual([
      [
        'tacit: transaction N committed after T ms, 2 attempts',
        '+T attempt 1 T ms WriteConflict',
        '+T insertMany db.accounts (2 calls) T ms WriteConflict',
        '+T abortTransaction T ms',
        '+T retry (transient)',
        '+T wait (backoff) T ms',
        '+T attempt 2 T ms',
        '+T insertMany db.accounts (2 calls) T ms',
        '+T commitTransaction T ms',
      ],
    ]);
  });

  test('names an error, and leaves out its message', async () => {
    class Overdrawn extends Error {}
    const { printed } = capture();
    await failure(DB.transaction(() => Promise.reject(new Overdrawn('SECRET'))));
    await failure(DB.transaction(() => Promise.reject('SECRET')));
    expect(printed()).toEqual(
      ['Overdrawn', 'string'].map((name) => [
        `tacit: transaction N aborted after T ms, 1 attempt: ${name}`,
        `+T attempt 1 T ms ${name}`,
      ]),
    );
  });

  test('keeps the start and the end of a long transaction', async () => {
    const { printed } = capture();
    await DB.transaction(async () => {
      for (let number = 0; number < 45; number++) await Account.create({ number });
    });
    const [lines = []] = printed();
    expect([lines.length, lines[21], lines.at(-1)]).toEqual([42, '... 7 more', '+T commitTransaction T ms']);
  });

  test('prints once however often it is turned on, and only whole transactions', async () => {
    const { printed, stop } = await DB.transaction(() => capture());
    printTimelines();
    await Account.count();
    await DB.transaction(() => Account.count());
    stop();
    await DB.transaction(() => Account.count());
    expect(printed()).toHaveLength(1);
  });

  test('is turned on at connect by TACIT_DEBUG=1', async () => {
    const { printed, stop } = capture();
    stop();
    vi.stubEnv('TACIT_DEBUG', '1');
    const connections = [await Database.connect(serverUri()), await Database.connect(serverUri())];
    onTestFinished(async () => {
      vi.unstubAllEnvs();
      printTimelines()();
      await Promise.all(connections.map((db) => db.close()));
    });
    await DB.transaction(() => Account.count());
    expect(printed()).toHaveLength(1);
  });
});
