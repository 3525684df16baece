export type Method<This = unknown> = (this: This, ...args: unknown[]) => unknown;

/** Puts `replacement` in place of a method, and hands it the original, bound to the same `this`. */
export function wrap<This>(
  owner: object,
  name: string,
  replacement: (self: This, args: unknown[], original: (...args: unknown[]) => unknown) => unknown,
): void {
  const method = Reflect.get(owner, name) as Method<This>;
  const wrapped: Method<This> = function (...args) {
    return replacement(this, args, (...given) => method.apply(this, given));
  };
  Reflect.set(owner, name, wrapped);
}
