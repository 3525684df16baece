import express, { type ErrorRequestHandler, type Express, type Response } from 'express';
import { type Database, type ErrorCode, TacitError } from 'tacit-odm';
import { Account } from '../bank/account.js';

const STATUS: Partial<Record<ErrorCode, number>> = { INVALID_FILTER: 400, NOT_FOUND: 404 };

/** Aborts when the client hangs up. The request's own `close` will not do: it comes once the body has been read. */
function hangUpSignal(response: Response): AbortSignal {
  const controller = new AbortController();
  if (response.destroyed) controller.abort();
  else response.once('close', () => controller.abort());
  return controller.signal;
}

const sendError: ErrorRequestHandler = (error, _request, response, next) => {
  if (response.destroyed) return;
  const status = error instanceof TacitError && STATUS[error.code];
  if (status) response.status(status).json({ error: error.code });
  else next(error);
};

/** `tenants` maps the names that clients may send to databases. */
export function createApp(db: Database, tenants: ReadonlyMap<string, string>): Express {
  const accounts = db.repository(Account);
  const app = express();

  async function add(number: number, amount: number): Promise<void> {
    const account = await accounts.where('number', number).firstOrFail();
    account.balance += amount;
    await account.save();
  }

  app.use(async (request, response, next) => {
    const database = tenants.get(request.get('x-tenant') ?? '');
    if (database === undefined) response.status(403).json({ error: 'UNKNOWN_TENANT' });
    else await db.within({ database }, () => next());
  });
  app.use(express.json());

  app.get('/balances', async (_request, response) => {
    const all = await accounts.query().orderBy('number').all();
    response.json(all.map(({ balance }) => balance));
  });

  app.post('/transfers', async (request, response) => {
    const { from, to, amount } = (request.body ?? {}) as { from: number; to: number; amount: number };
    if (!Number.isSafeInteger(amount) || amount <= 0) return void response.status(400).json({ error: 'BAD_AMOUNT' });
    await db.transaction(
      async () => {
        await add(from, -amount);
        await add(to, amount);
      },
      { signal: hangUpSignal(response) },
    );
    // Only now: the callback may run again, and the commit may fail.
    response.status(201).json({ moved: amount });
  });

  return app.use(sendError);
}
