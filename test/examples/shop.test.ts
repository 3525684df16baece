import { randomUUID } from 'node:crypto';
import { MongoClient } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { tour } from '../../examples/shop/tour.js';
import { serverUri } from '../support/server.js';

test('the shop holds to its own assertions, twice on one server', async () => {
  const prefix = `test_${randomUUID().slice(0, 8)}`;
  onTestFinished(async () => {
    const client = new MongoClient(serverUri());
    for (const suffix of ['', '_north', '_south']) await client.db(prefix + suffix).dropDatabase();
    await client.close();
  });
  for (let run = 0; run < 2; run++) {
    const lines: string[] = [];
    await tour(serverUri(), prefix, (line) => lines.push(line));
    expect(lines.filter((line) => line.includes('rolled back'))).toHaveLength(2);
    expect(lines.filter((line) => line.includes('sent to'))).toHaveLength(4);
  }
});
