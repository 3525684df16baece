import { hasSubscribers } from 'node:diagnostics_channel';
import { metrics, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  type ReadableSpan,
  SimpleSpanProcessor,
  type SpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { DB } from 'tacit-odm';
import { enableTracing } from 'tacit-odm/otel';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { commandAttributes } from '../../src/otel/attributes.js';
import { Account, account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { CHANNELS, nextEvent } from '../tracing/support.js';

const bank = useBank();
const exporter = new InMemorySpanExporter();
const started: ReadableSpan[] = [];
const starts: SpanProcessor = {
  onStart: (span) => void started.push(span),
  onEnd() {},
  forceFlush: async () => {},
  shutdown: async () => {},
};
new NodeTracerProvider({ spanProcessors: [starts, new SimpleSpanProcessor(exporter)] }).register();

let disable: () => void;
beforeEach(() => {
  started.length = 0;
  exporter.reset();
  disable = enableTracing();
});
afterEach(() => disable());

const named = (name: string) => exporter.getFinishedSpans().filter((span) => span.name === name);
const inSpan = <Result>(name: string, work: () => Promise<Result>) =>
  trace.getTracer('test').startActiveSpan(name, (span) => work().finally(() => span.end()));

/** The spans as an indented outline, with `!` after those that failed. */
function outline(parent?: string, indent = ''): string[] {
  return started
    .filter((span) => span.parentSpanContext?.spanId === parent)
    .flatMap((span) => [
      `${indent}${span.name}${span.status.code === SpanStatusCode.ERROR ? ' !' : ''}${span.ended ? '' : ' (open)'}`,
      ...outline(span.spanContext().spanId, `${indent}  `),
    ]);
}

describe('enableTracing', () => {
  test("nests commands in attempts, and those in a transaction under the caller's span", async () => {
    await bank.fail('insert', 112);
    await inSpan('request', async () => {
      await DB.transaction(() => Account.create({ number: 1 }));
      await account(1);
    });
    expect(outline()).toEqual([
      'request',
      '  tacit.transaction',
      '    tacit.attempt !',
      '      insertOne accounts !',
      '      abortTransaction admin',
      '    tacit.wait',
      '    tacit.attempt',
      '      insertOne accounts',
      '      commitTransaction admin',
      '  findOne accounts',
    ]);
    const [transaction] = named('tacit.transaction');
    expect(transaction?.kind).toBe(SpanKind.INTERNAL);
    expect(transaction?.attributes).toEqual({
      'tacit.transaction.form': 'callback',
      'tacit.transaction.attempts': 2,
      'tacit.outcome': 'committed',
    });
    const retry = { 'tacit.attempt.number': 1, 'tacit.retry.reason': 'transient', 'error.type': '112' };
    expect(transaction?.events).toMatchObject([{ name: 'tacit.retry', attributes: retry }]);
    expect(named('tacit.attempt')[0]?.attributes).toEqual({ ...retry, 'tacit.outcome': 'aborted' });
    expect(named('tacit.wait')[0]?.attributes).toEqual({ 'tacit.wait.reason': 'backoff' });
  });

  test('describes commands by the database conventions', async () => {
    await DB.transaction(() => Promise.all([1, 2, 3].map((number) => Account.create({ number }))));
    await failure(Account.create({ number: 1 }));
    const [host, port] = (await bank.raw.command({ hello: 1 })).primary.split(':');
    const common = {
      'db.system.name': 'mongodb',
      'db.namespace': bank.name,
      'db.collection.name': 'accounts',
      'server.address': host,
      'server.port': Number(port),
    };
    const [[batch], [duplicate]] = [named('insertMany accounts'), named('insertOne accounts')];
    expect(batch).toMatchObject({ kind: SpanKind.CLIENT, instrumentationScope: { name: 'tacit-odm' } });
    expect(batch?.attributes).toEqual({ ...common, 'db.operation.name': 'insertMany', 'db.operation.batch.size': 3 });
    expect(duplicate?.status).toEqual({ code: SpanStatusCode.ERROR, message: 'DUPLICATE_KEY' });
    expect(duplicate?.attributes).toEqual({
      ...common,
      'db.operation.name': 'insertOne',
      'db.response.status_code': '11000',
      'error.type': '11000',
    });
  });

  test.each([
    ['[::1]:27018', '::1', 27018],
    ['/tmp/mongo.sock', '/tmp/mongo.sock', undefined],
    [undefined, undefined, undefined],
  ])('splits the address %s', (address, host, port) => {
    const attributes = commandAttributes({ address } as any);
    expect([attributes['server.address'], attributes['server.port']]).toEqual([host, port]);
  });

  test('gives a lost connection its class and no status code', async () => {
    await bank.fail('ping', { closeConnection: true });
    await failure(DB.command({ ping: 1 }));
    const [{ attributes }] = started as [ReadableSpan];
    expect([attributes['error.type'], attributes['db.response.status_code']]).toEqual(['MongoNetworkError', undefined]);
  });

  test('keeps concurrent callers apart, and takes giving way for no error', async () => {
    await bank.raw.collection('accounts').insertOne({ number: 1, balance: 100, tags: [] });
    const [holding, waiting] = [signal(), nextEvent('tacit:wait:start')];
    const withdraw = async () => {
      const found = await account(1);
      found.balance -= 10;
      await found.save();
    };
    const first = inSpan('first', async () => {
      await DB.beginTransaction();
      await withdraw();
      holding.fire();
      await waiting;
      await DB.commit();
    });
    await holding.fired;
    await Promise.all([first, inSpan('second', () => DB.transaction(withdraw))]);
    const attempt = (...commands: string[]) => ['    tacit.attempt', ...commands.map((name) => `      ${name}`)];
    const committed = attempt('findOne accounts', 'updateOne accounts', 'commitTransaction admin');
    expect(outline()).toEqual([
      ...['first', '  tacit.transaction', ...committed],
      ...['second', '  tacit.transaction', ...attempt('findOne accounts', 'abortTransaction admin')],
      ...['    tacit.wait', ...committed],
    ]);
  });

  test('marks an unknown commit as an error, and a deliberate rollback as none', async () => {
    await DB.transaction((transaction) => transaction.rollback());
    await bank.fail('commitTransaction', 50);
    await failure(DB.transaction(() => Account.create({ number: 1 })));
    expect(named('tacit.transaction')).toMatchObject([
      { status: { code: SpanStatusCode.UNSET }, attributes: { 'tacit.outcome': 'aborted' } },
      {
        status: { code: SpanStatusCode.ERROR },
        attributes: { 'tacit.outcome': 'unknown', 'error.type': 'COMMIT_UNKNOWN' },
      },
    ]);
  });

  test('shows values that errors quote only when asked to', async () => {
    const notes = DB.collection<{ _id: string }>('notes');
    await bank.raw.collection<{ _id: string }>('notes').insertOne({ _id: 'SECRET' });
    const leaks = async () => {
      exporter.reset();
      await failure(DB.transaction(() => notes.insertOne({ _id: 'SECRET' })));
      await failure(notes.aggregate([{ $project: { number: { $toInt: '$_id' } } }]).toArray());
      await failure(DB.transaction(() => Promise.reject(new RangeError('SECRET'))));
      await failure(DB.transaction(() => Promise.reject('SECRET')));
      return exporter
        .getFinishedSpans()
        .filter(({ name, attributes, events, status }) =>
          /SECRET/.test(JSON.stringify([name, attributes, events, status])),
        )
        .map(({ attributes }) => attributes['error.type']);
    };
    expect(await leaks()).toEqual([]);
    disable = enableTracing({ errorMessages: true });
    expect(await leaks()).toEqual(['241', 'RangeError', 'RangeError', '_OTHER', '_OTHER']);
  });

  test('ends its open spans and stops listening when turned off in a transaction', async () => {
    await DB.transaction(async () => {
      const [running, released] = [signal(), signal()];
      const native = DB.native(() => (running.fire(), released.fired));
      await running.fired;
      disable();
      released.fire();
      await native;
      await Account.create({ number: 1 });
    });
    expect(started.map(({ ended, attributes }) => [ended, attributes['tacit.unfinished']])).toEqual(
      Array(3).fill([true, true]),
    );
    expect(CHANNELS.filter((name) => hasSubscribers(name))).toEqual([]);
    expect(await bank.numbers()).toEqual([1]);
  });

  test('reports only the commands of a transaction that began before it', async () => {
    disable();
    await inSpan('request', () =>
      DB.transaction(async () => {
        disable = enableTracing();
        await Account.create({ number: 1 });
      }),
    );
    expect(outline()).toEqual(['request', '  insertOne accounts', '  commitTransaction admin']);
  });

  test('replaces an earlier call, with the provider that it is given', async () => {
    const own = new InMemorySpanExporter();
    const earlier = disable;
    disable = enableTracing({
      tracerProvider: new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(own)] }),
    });
    await Account.create({ number: 1 });
    earlier();
    await Account.create({ number: 2 });
    expect([started.length, own.getFinishedSpans().length]).toEqual([0, 2]);
  });

  test.each([{ provider: {} }, { tracerProvider: {} }, { errorMessages: 'no' }, null])('refuses %j', (options) => {
    expect(() => enableTracing(options as any)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  });
});

describe('an outbox message', () => {
  test("links its handler's span, in which the handler runs, to the request that published it", async () => {
    await using _worker = await inSpan('start-up', () =>
      DB.outbox.consume('mail', () => Account.count(), { transactional: true }),
    );
    const delivered = nextEvent('tacit:delivery:end');
    const id = await inSpan('request', () => DB.outbox.publish('mail'));
    await delivered;
    const [[request], [send], [handler]] = [named('request'), named('send mail'), named('process mail')];
    expect([send!.kind, send!.parentSpanContext]).toEqual([SpanKind.PRODUCER, request!.spanContext()]);
    const { traceId, spanId } = send!.spanContext();
    expect(handler).toMatchObject({
      kind: SpanKind.CONSUMER,
      parentSpanContext: undefined,
      links: [{ context: { traceId, spanId } }],
      attributes: { 'messaging.destination.name': 'mail', 'messaging.message.id': id },
    });
    expect(outline(handler!.spanContext().spanId).slice(0, 3)).toEqual([
      'tacit.transaction',
      '  tacit.attempt',
      '    countDocuments accounts',
    ]);
  });

  test('that is absent makes no span, however often the worker polls', async () => {
    await using _worker = await inSpan('start-up', () => DB.outbox.consume('idle', () => {}, { pollIntervalMS: 1 }));
    await vi.waitFor(
      () =>
        expect(bank.commands.filter(({ commandName }) => commandName === 'findAndModify').length).toBeGreaterThan(2),
      15_000,
    );
    expect(outline()).toEqual(['start-up']);
  });
});

test('metrics go to a provider that is registered later, in seconds', async () => {
  await Account.count();
  const points: any[] = [];
  const instrument = (name: string, { unit }: any) => {
    const record = (value: number, attributes: object) => points.push({ name, unit, value, ...attributes });
    return { record, add: record };
  };
  metrics.setGlobalMeterProvider({
    getMeter: () => ({ createHistogram: instrument, createCounter: instrument }) as any,
  });
  onTestFinished(() => metrics.disable());
  await bank.fail('insert', 112);
  const id = await DB.transaction(() => DB.outbox.publish('late'));
  await bank.raw
    .collection('tacit_outbox')
    .updateOne({ topic: 'late' }, { $set: { notBefore: new Date(Date.now() - 3_600_000) } });
  const delivered = nextEvent('tacit:delivery:end');
  await using _worker = await DB.outbox.consume('late', () => Promise.reject(new RangeError()));
  expect(await delivered).toMatchObject({ messageId: id, attempt: 1 });
  const topic = { 'messaging.destination.name': 'late' };
  for (const point of [
    { name: 'db.client.operation.duration', unit: 's', 'db.operation.name': 'insertOne', 'error.type': '112' },
    { name: 'tacit.transaction.retries', value: 1, 'tacit.retry.reason': 'transient' },
    { name: 'tacit.transaction.duration', unit: 's', 'tacit.outcome': 'committed' },
    { name: 'messaging.client.sent.messages', value: 1, ...topic },
    { name: 'messaging.process.duration', 'error.type': 'RangeError', ...topic },
    { name: 'tacit.outbox.lag', unit: 's', value: expect.closeTo(3600, -2), ...topic },
  ]) {
    expect(points).toContainEqual(expect.objectContaining(point));
  }
});
