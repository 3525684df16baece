import type { ClassSchema, FieldType } from '../../schema/index.js';
import { MAX_DEPTH } from '../validation/walk.js';
import { type Doc, isList, isMap } from '../values.js';
import { type Memento, rememberDeeply, rememberItself, withSetValues } from './capture.js';
import { type Container, LIST, MAP, OWN_KEYS, PLAIN, typeWithin } from './containers.js';

/** The direct content of one container at one moment. */
interface Content {
  readonly target: object;
  readonly container: Container;
  readonly type: FieldType | undefined;
  readonly entries: Map<unknown, Memento>;
}

/** What was done to one container. */
interface Step {
  /** False if the program has since made that impossible. */
  takeBack(): boolean;
  /** Gives a function that accepts, as a part of this step, what has happened to its values since this call. */
  follow(): () => void;
}

const holds = (memento: Memento | undefined, value: unknown): boolean =>
  memento === undefined ? value === undefined : memento.matches(value, new Map());

function collect(value: unknown, type: FieldType | undefined, contents: Map<unknown, Content>, depth: number): void {
  if (typeof value !== 'object' || value === null || type?.kind === 'custom') return;
  if (depth > MAX_DEPTH || contents.has(value)) return;
  const isInstance = type?.kind === 'embedded' && value instanceof type.schema.target;
  const container = isInstance ? OWN_KEYS : isList(value) ? LIST : isMap(value) ? MAP : PLAIN;
  const values = container.read(value);
  if (values === undefined) return;
  const entries = new Map<unknown, Memento>();
  contents.set(value, { target: value, container, type, entries });
  for (const [key, item] of values) {
    const inner = typeWithin(type, key);
    const field = isInstance ? type.schema.byProperty.get(key as string) : undefined;
    entries.set(key, withSetValues(value, field, rememberItself(item, inner)));
    // A property that is no field may refer to anything, so only the reference is watched.
    if (!isInstance || inner !== undefined) collect(item, inner, contents, depth + 1);
  }
}

/** Elements that the program has appended since stay. */
function listStep({ target, type, entries }: Content): Step | undefined {
  const list = target as unknown[];
  const remember = (count: number): Memento[] =>
    list.slice(0, count).map((item) => rememberItself(item, typeWithin(type, 0)));
  const startsWith = (mementos: Memento[]): boolean =>
    list.length >= mementos.length && mementos.every((memento, at) => holds(memento, list[at]));
  const before = [...entries.values()];
  if (list.length === before.length && startsWith(before)) return undefined;
  let after = remember(list.length);
  return {
    takeBack() {
      if (!startsWith(after)) return false;
      const items = before.map((memento) => memento.restore(new Set())).concat(list.slice(after.length));
      LIST.write(list as never, new Map(items.entries()));
      return true;
    },
    follow() {
      const isIntact = startsWith(after);
      return () => {
        if (isIntact) after = remember(after.length);
      };
    },
  };
}

/** A key that the program has assigned since stays. */
function keysStep({ target, container, type, entries }: Content): Step | undefined {
  const read = (): Map<unknown, unknown> => new Map(container.read(target));
  const fields = type?.kind === 'embedded' ? type.schema.byProperty : undefined;
  const after = new Map<unknown, Memento>();
  const remember = (keys: unknown[], values = read()): void => {
    for (const key of keys) after.set(key, rememberDeeply(values.get(key), typeWithin(type, key)));
  };
  const intact = (values = read()): unknown[] =>
    [...after.keys()].filter((key) => holds(after.get(key), values.get(key)));

  const current = read();
  const keys = [...new Set([...entries.keys(), ...current.keys()])];
  // The id, the version and the timestamps go with the snapshot, which has an undo of its own.
  remember(
    keys.filter((key) => !holds(entries.get(key), current.get(key)) && fields?.get(key as string)?.role === undefined),
  );
  if (after.size === 0) return undefined;
  return {
    takeBack() {
      const values = read();
      const untouched = intact(values);
      for (const key of untouched) {
        if (entries.has(key)) values.set(key, entries.get(key)?.restore(new Set()));
        else values.delete(key);
      }
      if (untouched.length > 0) container.write(target as never, values);
      return untouched.length === after.size;
    },
    follow() {
      const untouched = intact();
      return () => remember(untouched);
    },
  };
}

/** Edits that Tacit or a hook has made to an instance, which can be taken back without losing the program's own. */
export class EditLog {
  readonly #instance: Doc;
  readonly #type: FieldType;
  readonly #steps: Step[] = [];

  constructor(instance: object, schema: ClassSchema) {
    this.#instance = instance as Doc;
    this.#type = { kind: 'embedded', schema };
  }

  /** Logs what happens to the instance, at any depth, until the function that it gives is called. */
  watch(): () => void {
    const contents = new Map<unknown, Content>();
    collect(this.#instance, this.#type, contents, 0);
    return () => {
      for (const content of contents.values()) {
        const step = content.container === LIST ? listStep(content) : keysStep(content);
        if (step !== undefined) this.#steps.push(step);
      }
    };
  }

  /** Runs `cast`, which may replace logged values by their cast forms. Those are still the log's to take back. */
  whileCasting<Result>(cast: () => Result): Result {
    const accepts = this.#steps.map((step) => step.follow());
    const result = cast();
    for (const accept of accepts) accept();
    return result;
  }

  /** Says whether all could be taken back. */
  takeBack(): boolean {
    const results = this.#steps
      .splice(0)
      .reverse()
      .map((step) => step.takeBack());
    return results.every(Boolean);
  }
}
