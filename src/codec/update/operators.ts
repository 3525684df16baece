import type { Document } from 'mongodb';
import type { DocumentEdits, Edit, Written } from '../diff/edit.js';
import { fitsInPath, MANY } from './expressions.js';
import { pipelineOf } from './pipeline.js';

interface Operators {
  $set?: Document;
  $unset?: Document;
  $push?: Document;
}

function put(operators: Operators, path: string, { after, recipe }: Written): boolean {
  if (after === undefined) (operators.$unset ??= {})[path] = true;
  else (operators.$set ??= {})[path] = after;
  return recipe === undefined;
}

/** False if operators cannot express `edit`, or would be slow. */
function add(operators: Operators, path: string, edit: Edit): boolean {
  if (edit.kind === 'assign') return put(operators, path, edit);
  if (edit.children.size > MANY) return false;
  for (const [key, child] of edit.children) {
    if ((typeof key === 'string' && !fitsInPath(key)) || !add(operators, `${path}.${key}`, child)) return false;
  }
  if (edit.kind === 'keys' || edit.appended.length === 0) return true;
  const { before, children, appended } = edit;
  // The server refuses a $push beside an edit in the same array. The guard holds the array's length.
  if (children.size > 0)
    return (
      appended.length <= MANY && appended.every((item, at) => put(operators, `${path}.${before.length + at}`, item))
    );
  (operators.$push ??= {})[path] = { $each: appended.map(({ after }) => after) };
  return appended.every(({ recipe }) => recipe === undefined);
}

/**
 * The update that makes `edits` and sets `managed`, under their guard. Operators are preferred to a pipeline, which a
 * change stream may report as a replacement.
 */
export function updateOf({ fields }: DocumentEdits, managed: Document): Document | Document[] {
  const operators: Operators = {};
  for (const [name, edit] of fields) if (!add(operators, name, edit)) return pipelineOf(fields, managed);
  for (const name in managed) (operators.$set ??= {})[name] = managed[name] as unknown;
  return operators;
}
