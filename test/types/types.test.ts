import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { errorsIn, here, programOf } from './compile.js';
import { largeProject } from './large-project.js';

const cases = readdirSync(here('cases'));
const typos = [
  "where('nmber', 1)",
  "where('nmber', '>', 1)",
  'where({ nmber: 1 })',
  'where(trusted({ $or: [{ nmber: 1 }] }))',
  'find({ nmber: 1 })',
  'create({ nmber: 1 })',
  "orWhere('nmber', 1)",
  "orderBy('nmber')",
  "select('nmber')",
  "include('nmber')",
  "include('lines.product.nmber')",
  'update({ nmber: 1 })',
  ...['$set', '$setOnInsert', '$inc', '$unset', '$max', '$currentDate', '$push', '$pull'].map(
    (operator) => `update({ ${operator}: { nmber: 1 } })`,
  ),
];
const typoFile = here('typos.ts');
const typoSource = [
  "import { trusted } from 'tacit-odm'; import { Order, orders } from './cases/models.js';",
  ...typos.map((call) => `${/^(where|find|create)/.test(call) ? 'Order' : 'orders'}.${call};`),
].join('\n');
const project = largeProject(50);
const program = programOf(
  cases.map((name) => here(`cases/${name}`)),
  new Map([[typoFile, typoSource], ...project]),
);

describe('the compiler', () => {
  test.each(cases)('accepts and rejects what %s says', (name) => {
    expect(errorsIn(program, here(`cases/${name}`))).toEqual([]);
  });

  test.each(typos)('gives one short error for %s', (call) => {
    const errors = errorsIn(program, typoFile).filter(({ line }) => line === typos.indexOf(call) + 2);
    expect(errors.map(({ message }) => message)).toEqual([expect.stringMatching(/^(?=.*nmber).{1,160}$/)]);
  });

  test('checks 50 models that refer to themselves and each other within a budget', { timeout: 120_000 }, () => {
    const before = program.getInstantiationCount();
    expect([...project.keys()].flatMap((file) => errorsIn(program, file))).toEqual([]);
    expect(program.getInstantiationCount() - before).toBeLessThan(1_000_000);
  });
});
