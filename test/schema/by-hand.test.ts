import {
  BeforeSave,
  CreatedAt,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  Id,
  Index,
  UpdatedAt,
  Variant,
  Version,
} from 'tacit-odm';
import { expect, it } from 'vitest';
import { schemaOf } from '../../src/schema/index.js';

const refusal = (name: string) =>
  expect.objectContaining({ code: 'INVALID_MODEL', message: expect.stringContaining(`Write @${name}(`) });

it('a hook that is applied by hand needs no descriptor', () => {
  class Note {
    first() {}
    second() {}
  }
  (BeforeSave as any)(Note.prototype, 'first');
  (BeforeSave() as any)(Note.prototype, 'second');
  Entity('notes')(Note);
  expect(schemaOf(Note).hooks.beforeSave).toEqual(['first', 'second']);
});

it.each(Object.entries<any>({ Field, Id, Version, CreatedAt, UpdatedAt, DeletedAt }))(
  '@%s without parentheses is refused',
  (name, decorator) => {
    expect(() => decorator(class {}.prototype, 'x', undefined)).toThrow(refusal(name));
    expect(() => decorator(undefined, { kind: 'field', name: 'x', metadata: {} })).toThrow(refusal(name));
  },
);

it.each(Object.entries<any>({ Entity, Embedded, Variant, Index }))(
  '@%s without parentheses is refused',
  (name, decorator) => {
    expect(() => decorator(class {})).toThrow(refusal(name));
  },
);
