import type { FieldRules, FieldSchema, FieldType } from '../../schema/index.js';
import type { Selection } from '../types/type-codec.js';
import { type Doc, documentOf, isList, isPlain } from '../values.js';
import { type Edit, isOnlyDefaults } from './edit.js';

/** A place in the document, with what the model declares for it. */
export interface Slot {
  readonly type: FieldType;
  readonly property: string;
  /** Set if the place is a field of a class, and not an element or the value of a key. */
  readonly rules?: FieldRules;
  /** Set if a projection has loaded only some fields of the embedded object. */
  readonly selection?: Selection | undefined;
}

export function fieldSlot({ type, property, rules }: FieldSchema, prefix: string, within: Selection | undefined): Slot {
  const selected = within?.get(property);
  return { type, property: prefix + property, rules, selection: typeof selected === 'object' ? selected : undefined };
}

export function slotIn({ type, property, selection }: Slot, key: string | number): Slot {
  const field = type.kind === 'embedded' ? type.schema.byStored.get(key as string) : undefined;
  return field
    ? fieldSlot(field, `${property}.`, selection)
    : { type: typeInside(type), property: `${property}.${key}` };
}

export function typeInside(type: FieldType): FieldType {
  return type.kind === 'array' || type.kind === 'map' ? type.of : { kind: 'object' };
}

/** The keys of a value that can be edited key by key. Only a converter knows what its stored form means. */
export function keysIn({ kind }: FieldType, value: unknown): Doc | undefined {
  if (kind === 'map') return documentOf(value);
  return (kind === 'embedded' || kind === 'object') && isPlain(value) ? value : undefined;
}

export function isListIn({ kind }: FieldType, value: unknown): value is unknown[] {
  return (kind === 'array' || kind === 'object') && isList(value);
}

/** Whether a rule has judged the whole value in a way that another writer's edit could undo. */
function rulesSeeAll(rules: FieldRules | undefined, edit: Edit): boolean {
  if (rules === undefined || edit.kind === 'assign') return false;
  if (rules.validate !== undefined) return !isOnlyDefaults(edit);
  if (edit.kind === 'items') return rules.maxLength !== undefined && edit.appended.length > 0;
  const assigned = [...edit.children.values()].filter((child) => child.kind === 'assign');
  if (rules.maxLength !== undefined && assigned.some(({ before }) => before === undefined)) return true;
  return rules.minLength !== undefined && assigned.some(({ after }) => after === undefined);
}

/** No rule has seen an object that was loaded in part, and the snapshot could never equal the stored one. */
export function guardedByRules({ rules, selection }: Slot, edit: Edit): Edit {
  return selection === undefined && rulesSeeAll(rules, edit) ? { ...edit, isGuarded: true } : edit;
}
