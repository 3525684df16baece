import { type Doc, documentOf, getOwn, isList } from '../values.js';
import type { Assignment, DocumentEdits, Edit, ItemEdits } from './edit.js';
import { elementFinder } from './element-identity.js';
import type { StoredPath } from './provenance.js';
import { sameStored } from './same-stored.js';

/** An edit that cannot be merged with what another writer has stored. */
export class Conflict extends Error {
  readonly property: string;

  constructor(property: string) {
    super(`"${property}" cannot be merged`);
    this.property = property;
  }
}

function isAsLoaded({ before }: { readonly before: unknown }, current: unknown): boolean {
  return sameStored(before ?? null, current ?? null);
}

function rebaseAssignment(edit: Assignment, current: unknown): Edit | undefined {
  if (!edit.isGuarded || isAsLoaded(edit, current)) return { ...edit, before: current };
  if (edit.ifTaken === 'yield' || (edit.after === undefined && current === undefined)) return undefined;
  const instead = edit.ifTaken?.();
  if (instead === undefined) throw new Conflict(edit.property);
  return rebaseEdit(instead, current);
}

function rebaseKeys(edits: ReadonlyMap<string, Edit>, current: Doc): Map<string, Edit> {
  const children = new Map<string, Edit>();
  for (const [key, child] of edits) {
    const edit = rebaseEdit(child, getOwn(current, key));
    if (edit !== undefined) children.set(key, edit);
  }
  return children;
}

function rebaseItems(edit: ItemEdits, current: readonly unknown[]): Edit | undefined {
  const find = elementFinder(edit.of, edit.before, current);
  const children: [number, Edit][] = [];
  for (const [at, child] of edit.children) {
    const now = find(at);
    if (now === undefined) throw new Conflict(child.property);
    const rebased = rebaseEdit(child, current[now]);
    if (rebased !== undefined) children.push([now, rebased]);
  }
  if (children.length + edit.appended.length === 0) return undefined;
  children.sort(([a], [b]) => a - b);
  return { ...edit, before: current, children: new Map(children), isOpenEnded: children.length === 0 };
}

/** Undefined if nothing is left to do. */
function rebaseEdit(edit: Edit, current: unknown): Edit | undefined {
  if (edit.kind === 'assign') return rebaseAssignment(edit, current);
  if (!edit.isGuarded || isAsLoaded(edit, current)) {
    if (edit.kind === 'items' && isList(current)) return rebaseItems(edit, current);
    const before = documentOf(current);
    if (edit.kind === 'keys' && before !== undefined) {
      const children = rebaseKeys(edit.children, before);
      return children.size === 0 ? undefined : { ...edit, before, children };
    }
  }
  throw new Conflict(edit.property);
}

function valueAt(document: Doc, path: StoredPath): unknown {
  let value: unknown = document;
  for (const key of path) {
    if (typeof key === 'string') value = getOwn(documentOf(value) ?? {}, key);
    else value = isList(value) ? value[key] : undefined;
  }
  return value;
}

/** The same edits, made to the document `current` instead of the snapshot. Throws a Conflict. */
export function rebase({ fields, copied }: DocumentEdits, current: Doc): DocumentEdits {
  const rebased = rebaseKeys(fields, current);
  const parts = copied.map((part) => {
    const before = valueAt(current, part.path);
    if (!isAsLoaded(part, before)) throw new Conflict(part.property);
    return { ...part, before };
  });
  return { fields: rebased, copied: parts };
}

/** The property path of an array that `edits` append to, if there is one. */
export function firstAppend(edits: Iterable<Edit>): string | undefined {
  for (const edit of edits) {
    if (edit.kind === 'items' && edit.appended.length > 0) return edit.property;
    const instead = edit.kind === 'assign' && typeof edit.ifTaken === 'function' ? edit.ifTaken() : undefined;
    const found = firstAppend(edit.kind === 'assign' ? [instead ?? []].flat() : edit.children.values());
    if (found !== undefined) return found;
  }
  return undefined;
}
