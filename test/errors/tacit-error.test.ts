import { readFileSync } from 'node:fs';
import { TacitError } from 'tacit-odm';
import { describe, expect, it } from 'vitest';

describe('a TacitError', () => {
  it('has a name that tools can assign, as any error has', () => {
    const error = new TacitError('NOT_FOUND', 'gone');
    expect([error.name, error.stack!.split('\n')[0], Object.keys(error)]).toEqual([
      'TacitError',
      'TacitError: gone',
      ['code'],
    ]);
    error.name = 'Renamed';
    expect(String(error)).toBe('Renamed: gone');
  });

  it('has no code that the manual leaves out', () => {
    const codes = readFileSync('src/errors/codes.ts', 'utf8').match(/(?<=')[A-Z_]+(?=')/g)!;
    const manual = readFileSync('docs/errors.md', 'utf8');
    expect(codes).toContain('COMMIT_UNKNOWN');
    expect(codes.filter((code) => !manual.includes(`\`${code}\``))).toEqual([]);
  });
});
