const byInstance = new WeakMap<object, Map<string, readonly unknown[] | undefined>>();

/** The items of each field that its setter has given, or that were loaded. A list is replaced, never changed. */
export const SetValues = {
  get(instance: object, property: string): readonly unknown[] | undefined {
    return byInstance.get(instance)?.get(property);
  },

  set(instance: object, property: string, items: readonly unknown[] | undefined): void {
    const known = byInstance.get(instance);
    if (known !== undefined) known.set(property, items);
    else if (items !== undefined) byInstance.set(instance, new Map([[property, items]]));
  },
};
