import type { Document } from 'mongodb';
import { describeType, encodeValue, loadValue, sameStored, storedAt, type Validation } from '../../codec/index.js';
import type { ResolvedPath, Step } from '../path.js';
import { propertyPathOf, storedNameOf, storedPathOf } from './reach.js';

/** A value that an update has changed, in stored form. */
export interface ChangedValue {
  readonly step: Step;
  readonly path: string;
  readonly stored: unknown;
}

/** Holds what an update has stored to the rules that only the program can run, such as `validate`. */
export class ResultCheck {
  /** The paths of the values that the rules must see. Only the last step of each can be positional. */
  readonly #paths: (readonly Step[])[];

  constructor(unchecked: readonly ResolvedPath[]) {
    const paths = unchecked.map(({ steps }) => {
      const outermost = steps.findIndex(({ kind, field }) => kind === 'positional' || field.rules.validate);
      return outermost === -1 ? steps : steps.slice(0, outermost + 1);
    });
    this.#paths = [...new Map(paths.map((steps) => [storedPathOf(steps), steps])).values()];
  }

  /** The property path of one of the values, for messages. */
  get path(): string {
    return propertyPathOf(this.#paths[0] as Step[]);
  }

  /** What `changesBetween` needs of a document. */
  get projection(): Document {
    return Object.fromEntries(this.#paths.map(([first]) => [storedNameOf(first as Step), 1]));
  }

  changesBetween(before: Document, after: Document): ChangedValue[] {
    return this.#paths.flatMap((steps) => {
      const step = steps.at(-1) as Step;
      const isPositional = step.kind === 'positional';
      const named = isPositional ? steps.slice(0, -1) : steps;
      const path = propertyPathOf(named);
      const [old, now] = [before, after].map((document) => storedAt(document, storedPathOf(named)));
      if (now === undefined || sameStored(old, now)) return [];
      if (!isPositional) return { step, path, stored: now };
      return [now].flat().flatMap((stored: unknown, index) => {
        const isSame = Array.isArray(old) && sameStored(old[index], stored);
        return isSame ? [] : { step, path: `${path}.${index}`, stored };
      });
    });
  }
}

export function checkChanged({ step: { field, type }, path, stored }: ChangedValue, check: Validation): void {
  let value: unknown;
  try {
    value = loadValue(type, stored);
  } catch {
    return check.fail(path, `must be ${describeType(type)}, and the update's result is not`);
  }
  encodeValue(field, type, value, path, check, true);
}
