import { DB, Entity, Field, Model } from 'tacit-odm';
import { startServer } from 'tacit-odm/testing';
import { expect, it, onTestFinished, vi } from 'vitest';

@Entity('ticks')
class Tick extends Model {
  @Field(Number) n!: number;
}

it('carries a stream and an outbox worker over the loss of the primary', { timeout: 60_000 }, async () => {
  const server = await startServer({ nodes: 3 });
  onTestFinished(() => DB.close().then(() => server.stop()));
  // A stream that waited for the lost member to be selected would never go on.
  await DB.connect(server.uri, { models: [Tick], serverSelectionTimeoutMS: 600_000, onError: () => {} });
  const hello = () => DB.client.db('admin').command({ hello: 1 });
  await using stream = Tick.watch();
  await stream.ready;
  await DB.outbox.consume<number>('t', ({ payload }) => Tick.create({ n: payload }), {
    transactional: true,
    backoffMS: 10,
  });
  const publish = (n: number) => DB.transaction(() => DB.outbox.publish('t', n));
  const next = async () => (await stream.next()).value.fullDocument.n;

  await publish(1);
  expect(await next()).toBe(1);
  const { primary } = await hello();
  const waiting = next();
  await publish(2);
  // A primary that shuts down takes its cursors with it.
  await DB.client
    .db('admin')
    .command({ shutdown: 1, timeoutSecs: 1, force: true })
    .catch(() => {});
  await vi.waitFor(async () => expect((await hello()).primary).not.toBe(primary), { timeout: 30_000 });
  await publish(3);
  expect([await waiting, await next()].sort()).toEqual([2, 3]);
  await publish(4);
  expect(await next()).toBe(4);
  expect(await Tick.count()).toBe(4);
});
