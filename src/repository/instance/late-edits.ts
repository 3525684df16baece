import { type Captured, codecOf } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { context } from '../../transaction/index.js';
import { stale } from './own-document.js';
import type { TrackedInstance } from './state.js';

/**
 * Keeps out of a save what the program does to an instance between its validation and the end of its `@AfterValidate`
 * hooks. No rule has judged those edits, and no hook has hashed them, so they stay unsaved. The async context tells the
 * program from the hooks.
 */
export class LateEdits {
  readonly #tracked: TrackedInstance;
  readonly #save = context.current.lockHolder;
  readonly #snapshot: unknown;
  readonly #validated: Captured;
  /** What the program has assigned. The save and its hooks go on seeing their own values. */
  readonly #assigned = new Map<string, unknown>();
  /** The fields that no hook has read or assigned. An edit inside one of those is the program's. */
  readonly #untouched = new Set<string>();
  /** The objects that the program has just read. Each has a holder of its own, whose properties are not watched. */
  readonly #lent = new Map<string, { holder: object; before: Captured }>();
  /** The fields that changed in place straight after the program had read them. */
  readonly #editedByProgram = new Set<string>();
  readonly #descriptors = new Map<string, PropertyDescriptor>();
  readonly #absent = new Set<string>();

  constructor(tracked: TrackedInstance) {
    this.#tracked = tracked;
    this.#snapshot = tracked.state.stored;
    this.#validated = codecOf(tracked.schema).capture(tracked.instance);
    for (const { property } of tracked.schema.fields) this.#watch(property);
  }

  /** Runs the hooks, and then `encode` on the instance as the validation and the hooks have left it. */
  without(runHooks: () => Promise<void> | undefined, encode: () => void): Promise<void> {
    // The save may have been called from another hook, and its own reads must not pass for those of its hooks.
    return context.run({ ...context.current, inHook: false }, async () => {
      await runHooks();
      this.#encodeValidated(encode);
    });
  }

  #encodeValidated(encode: () => void): void {
    const { instance, schema, state } = this.#tracked;
    const codec = codecOf(schema);
    this.#noteEditsOfLent();
    const shared = [...this.#editedByProgram].find((property) => !this.#untouched.has(property));
    if (shared !== undefined) {
      throw new TacitError(
        'INVALID_ARGUMENT',
        `"${shared}" of this ${schema.name} was edited while an @AfterValidate hook was using it, so no rule has judged ` +
          'the edit, and nothing was written. Await save() before you edit the instance, and make the edit again.',
      );
    }
    const edited = codec
      .changedSince(instance, this.#validated)
      .filter(({ property }) => this.#untouched.has(property) && this.#isWatched(property));
    // An operation in another transaction has moved the snapshot, so the older values would overwrite its write.
    const late = [...this.#assigned.keys()][0] ?? edited[0]?.property;
    if (late !== undefined && state.stored !== this.#snapshot) throw stale(schema, late);
    if (edited.length === 0) return encode();
    const latest = codec.capture(instance);
    codec.restore(instance, this.#validated, edited);
    try {
      encode();
    } finally {
      codec.restore(instance, latest, edited);
    }
  }

  /** Gives the instance its ordinary properties back, with the program's edits. It can be repeated. */
  release(): void {
    const { instance } = this.#tracked;
    for (const [property, descriptor] of this.#descriptors) {
      if (!this.#isWatched(property)) continue;
      if (this.#absent.has(property) && descriptor.value === undefined) Reflect.deleteProperty(instance, property);
      else Reflect.defineProperty(instance, property, descriptor);
    }
    for (const [property, value] of this.#assigned) instance[property] = value;
    this.#descriptors.clear();
    this.#assigned.clear();
  }

  /** A hook may have deleted the property. */
  #isWatched(property: string): boolean {
    return Object.getOwnPropertyDescriptor(this.#tracked.instance, property)?.get !== undefined;
  }

  /** Watches an object that the program has read, until the program's synchronous code has ended. */
  #lend(property: string, value: unknown): void {
    if (typeof value !== 'object' || value === null || this.#lent.has(property)) return;
    if (this.#lent.size === 0) void Promise.resolve().then(() => this.#noteEditsOfLent());
    const { schema } = this.#tracked;
    const holder = Object.create(schema.target.prototype as object, { [property]: { value } }) as object;
    this.#lent.set(property, { holder, before: codecOf(schema).capture(holder) });
  }

  #noteEditsOfLent(): void {
    for (const [property, { holder, before }] of this.#lent)
      if (codecOf(this.#tracked.schema).changedSince(holder, before).length > 0) this.#editedByProgram.add(property);
    this.#lent.clear();
  }

  #watch(property: string): void {
    const { instance } = this.#tracked;
    const own = Object.getOwnPropertyDescriptor(instance, property);
    const descriptor = own ?? { value: undefined, writable: true, enumerable: true, configurable: true };
    if (descriptor.writable !== true) return;
    const isOfSave = (): boolean => {
      const { lockHolder, inHook } = context.current;
      if (lockHolder !== this.#save) return false;
      this.#noteEditsOfLent();
      if (inHook) this.#untouched.delete(property);
      return true;
    };
    const isDefined = Reflect.defineProperty(instance, property, {
      configurable: true,
      enumerable: descriptor.enumerable === true,
      get: (): unknown => {
        if (isOfSave()) return descriptor.value;
        if (this.#assigned.has(property)) return this.#assigned.get(property);
        this.#lend(property, descriptor.value);
        return descriptor.value;
      },
      set: (value: unknown) => {
        if (isOfSave()) descriptor.value = value;
        else this.#assigned.set(property, value);
      },
    });
    if (!isDefined) return;
    if (own === undefined) this.#absent.add(property);
    this.#descriptors.set(property, descriptor);
    this.#untouched.add(property);
  }
}
