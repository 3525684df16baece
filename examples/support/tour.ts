import assert from 'node:assert/strict';
import type { Database } from 'tacit-odm';
import { Account } from '../bank/account.js';

/** Opens two accounts for each tenant, then calls the app at `origin`, printing and checking each answer. */
export async function tour(origin: string, db: Database, tenants: ReadonlyMap<string, string>): Promise<void> {
  async function call(expected: number, tenant: string, path: string, json?: object): Promise<void> {
    const [method, body] = json ? ['POST', JSON.stringify(json)] : ['GET'];
    const headers = { 'x-tenant': tenant, 'content-type': 'application/json' };
    const response = await fetch(origin + path, { method, headers, body });
    console.log(`${tenant}: ${method} ${path}${body ? ` ${body}` : ''} -> ${response.status} ${await response.text()}`);
    assert.equal(response.status, expected);
  }

  for (const database of tenants.values()) {
    await db.within({ database }, async () => {
      await Account.deleteMany({});
      await Account.insertMany([1, 2].map((number) => ({ number, balance: 100 })));
    });
  }
  await call(201, 'acme', '/transfers', { from: 1, to: 2, amount: 30 });
  await call(404, 'globex', '/transfers', { from: 1, to: 3, amount: 30 });
  await call(200, 'acme', '/balances');
  await call(200, 'globex', '/balances');
  await call(403, 'initech', '/balances');
}
