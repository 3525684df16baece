import Fastify, { type FastifyInstance, type FastifyReply } from 'fastify';
import { type Database, type ErrorCode, TacitError } from 'tacit-odm';
import { Account } from '../bank/account.js';

const STATUS: Partial<Record<ErrorCode, number>> = { NOT_FOUND: 404 };

const TRANSFER = {
  type: 'object',
  required: ['from', 'to', 'amount'],
  properties: { from: { type: 'integer' }, to: { type: 'integer' }, amount: { type: 'integer', minimum: 1 } },
};

/** Aborts when the client hangs up. The request's own `close` will not do: it comes once the body has been read. */
function hangUpSignal({ raw }: FastifyReply): AbortSignal {
  const controller = new AbortController();
  if (raw.destroyed) controller.abort();
  else raw.once('close', () => controller.abort());
  return controller.signal;
}

/** `tenants` maps the names that clients may send to databases. */
export function createApp(db: Database, tenants: ReadonlyMap<string, string>): FastifyInstance {
  const accounts = db.repository(Account);
  const app = Fastify();

  async function add(number: number, amount: number): Promise<void> {
    const account = await accounts.where('number', number).firstOrFail();
    account.balance += amount;
    await account.save();
  }

  // A hook with `done`, because the rest of the request must start inside `within`. After an async hook it would not.
  app.addHook('onRequest', (request, reply, done) => {
    const database = tenants.get(String(request.headers['x-tenant']));
    if (database === undefined) void reply.code(403).send({ error: 'UNKNOWN_TENANT' });
    else db.within({ database }, () => done()).catch(done);
  });

  app.get('/balances', async () => {
    const all = await accounts.query().orderBy('number').all();
    return all.map(({ balance }) => balance);
  });

  app.post<{ Body: { from: number; to: number; amount: number } }>(
    '/transfers',
    { schema: { body: TRANSFER } },
    async ({ body: { from, to, amount } }, reply) => {
      await db.transaction(
        async () => {
          await add(from, -amount);
          await add(to, amount);
        },
        { signal: hangUpSignal(reply) },
      );
      // Only now: the callback may run again, and the commit may fail.
      return reply.code(201).send({ moved: amount });
    },
  );

  return app.setErrorHandler((error, _request, reply) => {
    const status = error instanceof TacitError && STATUS[error.code];
    return status ? reply.code(status).send({ error: error.code }) : reply.send(error);
  });
}
