import type { FieldSchema, FieldType } from '../../schema/index.js';
import { isList } from '../values.js';

// An HTML form has only text. These read a form's ways of saying "ticked", "left empty" and "a list of one".

function isLeftEmpty(type: FieldType, value: unknown): boolean {
  if (typeof value !== 'string' || value.trim() !== '') return false;
  if (type.kind === 'custom') return type.storedAs !== undefined && isLeftEmpty(type.storedAs, value);
  if (type.kind === 'array') return isLeftEmpty(type.of, value);
  return type.kind !== 'string' && type.kind !== 'object';
}

/** What a form means by a value at any depth. */
export function formValue(type: FieldType, value: unknown): unknown {
  if (value === undefined || value === null) return value;
  if (type.kind === 'custom' && type.storedAs !== undefined) return formValue(type.storedAs, value);
  if (type.kind === 'array' && !isList(value)) return isLeftEmpty(type, value) ? [] : [value];
  if (type.kind !== 'boolean' || typeof value !== 'string') return value;
  const word = value.trim().toLowerCase();
  return word === 'on' || (word === 'off' ? false : value);
}

/** Null or undefined for a field that was left empty and may be so. Any other value stays as it is. */
export function formField({ type, nullable, optional }: FieldSchema, value: unknown): unknown {
  if (type.kind === 'array' || !isLeftEmpty(type, value)) return value;
  if (nullable) return null;
  return optional ? undefined : value;
}
