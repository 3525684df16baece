import type { FieldType } from '../../schema/index.js';
import { bsonTypeOf, type Doc } from '../values.js';
import type { StoredPath } from './provenance.js';

// What the program did to a document, as a tree that follows the document. All values are in stored form.

/** How the server can build a value out of parts that are stored already, so that those keep their bytes. */
export type Recipe =
  /** An element of the array that the value replaces. */
  | { readonly kind: 'element'; readonly at: number; readonly edit: Edit | undefined }
  | { readonly kind: 'moved'; readonly path: StoredPath; readonly edit: Edit | undefined }
  | { readonly kind: 'list'; readonly parts: readonly Written[] }
  | { readonly kind: 'document'; readonly parts: ReadonlyMap<string, Written> };

export interface Written {
  /** Undefined removes the value. */
  readonly after: unknown;
  /** Undefined if `after` can be sent as it is. */
  readonly recipe?: Recipe | undefined;
}

interface EditBase {
  /** The dotted property path, for an error. */
  readonly property: string;
  /** Whether the stored value must still be `before`, all of it. */
  readonly isGuarded: boolean;
}

/** Replaces or removes a value. */
export interface Assignment extends EditBase, Written {
  readonly kind: 'assign';
  readonly before: unknown;
  /**
   * For a value that the document lacks: what to do if another writer stores one first. A default yields. The function
   * gives the edit to make to the other writer's value, if there is such an edit.
   */
  readonly ifTaken?: 'yield' | (() => Edit | undefined) | undefined;
}

/** Edits some keys of a subdocument. */
export interface KeyEdits extends EditBase {
  readonly kind: 'keys';
  readonly before: Doc;
  readonly children: ReadonlyMap<string, Edit>;
}

/** Edits some elements of an array where they are, and appends others. */
export interface ItemEdits extends EditBase {
  readonly kind: 'items';
  readonly of: FieldType;
  readonly before: readonly unknown[];
  /** In ascending order. */
  readonly children: ReadonlyMap<number, Edit>;
  readonly appended: readonly Written[];
  /** Whether the append may follow elements that `before` does not have. */
  readonly isOpenEnded?: boolean;
}

export type Edit = Assignment | KeyEdits | ItemEdits;

/** A part of the document that a recipe copies, and that must therefore be as it was loaded. */
export interface CopiedPart {
  readonly path: StoredPath;
  readonly property: string;
  readonly before: unknown;
}

/** All the edits of one save. */
export interface DocumentEdits {
  readonly fields: ReadonlyMap<string, Edit>;
  readonly copied: readonly CopiedPart[];
}

export const NO_EDITS: DocumentEdits = { fields: new Map(), copied: [] };

/** Whether `edit` only stores defaults. */
export function isOnlyDefaults(edit: Edit): boolean {
  if (edit.kind === 'assign') return edit.ifTaken === 'yield';
  return (edit.kind === 'keys' || edit.appended.length === 0) && [...edit.children.values()].every(isOnlyDefaults);
}

function withGuards(edit: Edit, needsGuard: (assignment: Assignment) => boolean): Edit {
  if (edit.kind === 'assign') {
    const { ifTaken } = edit;
    if (typeof ifTaken !== 'function') return needsGuard(edit) ? { ...edit, isGuarded: true } : edit;
    const guardedIfTaken = (): Edit | undefined => {
      const inner = ifTaken();
      return inner && withGuards(inner, needsGuard);
    };
    return { ...edit, isGuarded: true, ifTaken: guardedIfTaken };
  }
  const children = new Map([...edit.children].map(([key, child]) => [key, withGuards(child, needsGuard)]));
  return { ...edit, children } as Edit;
}

/** `edit` with no last-write-wins in it: each value that it assigns must be as it was loaded. */
export function withAllGuarded(edit: Edit): Edit {
  return withGuards(edit, () => true);
}

const NUMERIC_TYPES: readonly unknown[] = ['Int32', 'Double', 'Long', 'Decimal128'];

function assignsNumber({ after }: Assignment): boolean {
  return typeof after === 'number' || typeof after === 'bigint' || NUMERIC_TYPES.includes(bsonTypeOf(after));
}

/** `edit` with the condition that each value which it assigns a number to is as it was loaded. */
export function withNumbersGuarded(edit: Edit): Edit {
  return withGuards(edit, assignsNumber);
}
