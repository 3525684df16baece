import { type Document, ObjectId } from 'mongodb';
import type { Edit, ItemEdits, KeyEdits, Written } from '../diff/edit.js';
import { type Doc, setOwn } from '../values.js';
import { childOf, type Expression, literal, named, namedDocument } from './expressions.js';

const TO_THE_END = 2 ** 31 - 1;

/** Builds an array from runs of a stored array, runs of new values, and computed values. */
class Concatenation {
  readonly #parts: Document[] = [];
  #run: [array: string, start: number, count: number] | undefined;
  #values: Expression[] | undefined;

  keep(array: string, start: number, count: number): void {
    if (count === 0) return;
    this.#values = undefined;
    if (this.#run !== undefined && this.#run[1] + this.#run[2] === start) this.#run[2] += count;
    else this.#parts.push({ $slice: (this.#run = [array, start, count]) });
  }

  add(value: Expression): void {
    this.#run = undefined;
    if (this.#values === undefined) this.#parts.push((this.#values = []));
    // A number needs no $literal, which would double the size of a long array of numbers.
    const plain: unknown = typeof value === 'object' ? value.$literal : undefined;
    this.#values.push(typeof plain === 'number' ? (plain as never) : value);
  }

  get expression(): Document {
    return { $concatArrays: this.#parts };
  }
}

function documentOf(entries: readonly [string, Expression][]): Document {
  return { $arrayToObject: [entries.map(([key, v]) => ({ k: literal(key), v }))] };
}

/** `old` is the value that is replaced, or the array for a part of a list. */
function valueOf({ after, recipe }: Written, old: Expression): Expression {
  switch (recipe?.kind) {
    case undefined:
      return literal(after);
    case 'element':
      return edited(recipe.edit, childOf(old, recipe.at));
    case 'moved':
      return edited(recipe.edit, recipe.path.reduce<Expression>(childOf, '$$ROOT'));
    case 'document':
      return documentOf([...recipe.parts].map(([key, part]) => [key, valueOf(part, old)]));
    case 'list':
      return named(old, (array) => {
        const result = new Concatenation();
        for (const part of recipe.parts) {
          if (part.recipe?.kind === 'element' && part.recipe.edit === undefined) result.keep(array, part.recipe.at, 1);
          else result.add(valueOf(part, array));
        }
        return result.expression;
      });
  }
}

/** Linear in the number of keys: a key to remove gets a mark, and one pass drops what is marked. */
function editedKeys({ children }: KeyEdits, old: Expression): Document {
  const values: Doc = {};
  const computed: [string, Edit][] = [];
  let mark: ObjectId | undefined;
  for (const [key, child] of children) {
    if (child.kind !== 'assign' || child.recipe !== undefined) computed.push([key, child]);
    else setOwn(values, key, child.after === undefined ? (mark ??= new ObjectId()) : child.after);
  }
  const merged = namedDocument(old, computed.length, (path) => {
    const others = computed.map(([key, child]): [string, Expression] => [key, edited(child, childOf(path, key))]);
    const parts: Expression[] = [path];
    if (computed.length < children.size) parts.push(literal(values));
    if (computed.length > 0) parts.push(documentOf(others));
    return { $mergeObjects: parts };
  });
  if (mark === undefined) return merged;
  return { $arrayToObject: { $filter: { input: { $objectToArray: merged }, cond: { $ne: ['$$this.v', mark] } } } };
}

function editedItems({ children, appended }: ItemEdits, array: string): Document {
  const result = new Concatenation();
  let next = 0;
  for (const [at, child] of children) {
    result.keep(array, next, at - next);
    result.add(edited(child, childOf(array, at)));
    next = at + 1;
  }
  result.keep(array, next, TO_THE_END - next);
  for (const part of appended) result.add(valueOf(part, array));
  return result.expression;
}

function edited(edit: Edit | undefined, old: Expression): Expression {
  if (edit === undefined) return old;
  if (edit.kind === 'assign') return edit.after === undefined ? '$$REMOVE' : valueOf(edit, old);
  return edit.kind === 'keys' ? editedKeys(edit, old) : named(old, (array) => editedItems(edit, array));
}

/** One stage, so that each expression reads the document as it was before the update. */
export function pipelineOf(fields: ReadonlyMap<string, Edit>, managed: Document): Document[] {
  const $set: Document = {};
  for (const [name, edit] of fields) $set[name] = edited(edit, `$${name}`);
  for (const name in managed) $set[name] = literal(managed[name]);
  return [{ $set }];
}
