import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import {
  Controller,
  Get,
  HttpCode,
  Inject,
  Injectable,
  Module,
  type ModuleMetadata,
  Param,
  Scope,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MongoClient } from 'mongodb';
import { Database, DB, Repository, Transactional } from 'tacit-odm';
import { InjectRepository, repositoryToken, TacitModule, type TacitModuleOptions } from 'tacit-odm/nestjs';
import { createTestDatabase } from 'tacit-odm/testing';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Account } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const client = new MongoClient(serverUri());
const databases: string[] = [];
const newDatabase = () => databases[databases.push(`test_${crypto.randomUUID().slice(0, 8)}`) - 1]!;
const numbersIn = (database: string) => client.db(database).collection('accounts').distinct('number');

afterAll(async () => {
  for (const database of databases) await client.db(database).dropDatabase();
  await client.close();
});

@Injectable()
class Accounts extends Repository<Account> {
  constructor(@Inject(Database) db: Database) {
    super(Account, db);
  }

  open(number: number) {
    return this.create({ number });
  }
}

@Injectable()
class Bank {
  @InjectRepository(Account) readonly plain!: Repository<Account>;

  constructor(@Inject(Accounts) readonly accounts: Accounts) {}

  /** Writes in each way that there is, and fails at the end if `number` is negative. */
  @Transactional()
  async open(number: number) {
    await this.plain.create({ number });
    await this.accounts.open(number + 1);
    await Account.create({ number: number + 2 });
    if (number < 0) throw new RangeError('negative');
  }
}

async function openOne(accounts: Repository<Account>, number: string) {
  await accounts.create({ number: Number(number) });
  if (Number(number) < 0) throw new RangeError('negative');
}

@Controller()
class BankController {
  constructor(@InjectRepository(Account) readonly accounts: Repository<Account>) {}

  @Transactional()
  @Get('above/:number')
  @HttpCode(202)
  above(@Param('number') number: string) {
    return openOne(this.accounts, number);
  }

  @Get('below/:number')
  @HttpCode(202)
  @Transactional()
  below(@Param('number') number: string) {
    return openOne(this.accounts, number);
  }

  @Get('static/:number')
  @HttpCode(202)
  async viaStatic(@Param('number') number: string) {
    await Account.create({ number: Number(number) });
  }
}

@Controller({ path: 'scoped', scope: Scope.REQUEST })
class ScopedController extends BankController {}

@Module({
  imports: [TacitModule.forFeature([Account])],
  controllers: [BankController, ScopedController],
  providers: [Accounts, Bank],
})
class BankModule {}

const create = (metadata: ModuleMetadata) =>
  NestFactory.create({ module: class AppModule {}, ...metadata }, { logger: false, abortOnError: false });

async function start(options: TacitModuleOptions = { uri: serverUri() }, more: ModuleMetadata = {}) {
  const database = newDatabase();
  const app = await create({ ...more, imports: [TacitModule.forRoot({ database, ...options }), BankModule] });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  onTestFinished(close);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  async function status(path: string) {
    const [response] = (await once(get(url + path, { agent: false }), 'response')) as [IncomingMessage];
    return response.resume().statusCode;
  }
  return { app, database, status, close, db: app.get<Database>(Database) };
}

describe('TacitModule', () => {
  test("provides the database and repositories, and syncs a feature's models in every tenant", async () => {
    const { app, db, database } = await start();
    expect(app.get(repositoryToken(Account))).toBe(db.repository(Account));
    expect([db.name, DB.name]).toEqual([database, database]);
    const tenant = newDatabase();
    await db.within({ database: tenant }, () => undefined);
    for (const name of [database, tenant]) {
      expect(await client.db(name).collection('accounts').indexExists('number_1')).toBe(true);
    }
  });

  test.each([false, true])("uses the test kit's database, and not its own (global: %s)", async (global) => {
    await using kit = await createTestDatabase({ uri: serverUri(), global });
    const options = { uri: serverUri(), maxPoolSize: 5 };
    const { app, database, status, close } = await (global ? start(options) : kit.run(() => start(options)));
    kit.writeConflict();
    await app.get(Bank).open(1);
    await status('/static/7');
    await close();
    expect([await numbersIn(kit.db.name), await client.db(database).collections()]).toEqual([[1, 2, 3, 7], []]);
  });

  test('creates nothing with sync: false', async () => {
    const { database } = await start({ uri: serverUri(), sync: false });
    expect(await client.db(database).collections()).toEqual([]);
  });

  test("commits or rolls back a provider's writes together", async () => {
    const { app, database } = await start();
    await app.get(Bank).open(1);
    expect(await failure(app.get(Bank).open(-10))).toBeInstanceOf(RangeError);
    expect(await numbersIn(database)).toEqual([1, 2, 3]);
  });

  test('takes @Transactional above or below the route decorators', async () => {
    const { status, database } = await start();
    const statuses = await Promise.all(['/above/1', '/below/2', '/above/-1', '/below/-2'].map(status));
    expect(statuses).toEqual([202, 202, 500, 500]);
    expect(await numbersIn(database)).toEqual([1, 2]);
  });

  test('keeps the requests of two applications apart, also after the first has closed', async () => {
    const [first, second] = [await start(), await start()];
    const visit = ({ status }: typeof first, base: number) =>
      Promise.all(['above', 'scoped/below', 'static'].map((path, index) => status(`/${path}/${base + index}`)));
    await Promise.all([visit(first, 10), visit(second, 20)]);
    await first.close();
    await visit(second, 30);
    expect(await numbersIn(first.database)).toEqual([10, 11, 12]);
    expect(await numbersIn(second.database)).toEqual([20, 21, 22, 30, 31, 32]);
  });

  test("runs a provider that is called directly on its own application's connection", async () => {
    const [first, second] = [await start(), await start()];
    const tenant = newDatabase();
    await Promise.all([first.app.get(Bank).open(10), second.app.get(Bank).open(20)]);
    await second.db.within({ database: tenant }, () => second.app.get(Bank).open(30));
    expect(await Promise.all([first.database, second.database, tenant].map(numbersIn))).toEqual([
      [10, 11, 12],
      [20, 21, 22],
      [30, 31, 32],
    ]);
  });

  test('closes the connection after requests and shutdown hooks have finished', async () => {
    const [entered, released] = [signal(), signal()];
    @Controller()
    class Slow {
      @Get('slow')
      async slow() {
        entered.fire();
        await released.fired;
        await DB.transaction(() => Account.create({ number: 1 }));
      }

      async onApplicationShutdown() {
        await Account.create({ number: 2 });
      }
    }
    const { app, db, status, close, database } = await start(undefined, { controllers: [Slow] });
    const answer = status('/slow');
    await entered.fired;
    const closed = close();
    await vi.waitUntil(() => !app.getHttpServer().listening, { timeout: 20_000 });
    released.fire();
    await closed;
    expect([await answer, await numbersIn(database)]).toEqual([200, [1, 2]]);
    expect((await failure(db.repository(Account).count())).code).toBe('NOT_CONNECTED');
    expect((await failure(DB.transaction(() => 1))).code).toBe('NOT_CONNECTED');
  });

  test('rolls back what outlasts closeTimeoutMS, and leaves a borrowed client open', async () => {
    const { db, close, database } = await start({ client, closeTimeoutMS: 0 });
    const written = signal();
    const stuck = failure(
      db.transaction(() => Account.create({ number: 1 }).then(() => (written.fire(), signal().fired))),
    );
    await written.fired;
    const closeClient = vi.spyOn(client, 'close');
    await close();
    expect([(await stuck).code, closeClient.mock.calls, await numbersIn(database)]).toEqual(['NOT_CONNECTED', [], []]);
  });

  test('makes its options from other providers, and reads MONGODB_URI, without HTTP', async () => {
    const database = newDatabase();
    vi.stubEnv('MONGODB_URI', serverUri());
    onTestFinished(() => void vi.unstubAllEnvs());
    const config = { module: class {}, providers: [{ provide: 'name', useValue: database }], exports: ['name'] };
    const useFactory = async (name: string) => ({ database: name });
    const root = TacitModule.forRootAsync({ imports: [config], inject: ['name'], useFactory });
    const app = await NestFactory.createApplicationContext(
      { module: class {}, imports: [root, BankModule] },
      { logger: false, abortOnError: false },
    );
    onTestFinished(() => app.close());
    await app.get(Bank).open(1);
    expect(await numbersIn(database)).toEqual([1, 2, 3]);
  });

  test.each<[string, () => any[], RegExp]>([
    ['two roots', () => [TacitModule.forRoot({ client }), TacitModule.forRoot({ client })], /twice/],
    ['a URI for options', () => [TacitModule.forRoot(serverUri() as any)], /such as \{ uri \}/],
    ['both a URI and a client', () => [TacitModule.forRoot({ uri: serverUri(), client })], /uri or a client/],
    ['a negative timeout', () => [TacitModule.forRoot({ client, closeTimeoutMS: -1 })], /closeTimeoutMS/],
    ['no factory', () => [TacitModule.forRootAsync({} as any)], /useFactory/],
    ['a model outside an array', () => [TacitModule.forFeature(Account as any)], /array/],
    ['an undefined model', () => [TacitModule.forFeature([undefined as any])], /cycle/],
    ['a repository for a model', () => [TacitModule.forFeature([Accounts as any])], /providers/],
  ])('refuses %s', async (_name, imports, message) => {
    const error = await failure(async () => create({ imports: imports() }));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) });
  });
});
