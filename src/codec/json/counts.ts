const counted = new WeakMap<object, Set<string>>();

/** Makes a property that `withCount` has set a part of the instance's JSON, though no field declares it. */
export function noteCount(instance: object, property: string): void {
  counted.set(instance, (counted.get(instance) ?? new Set<string>()).add(property));
}

export function countsOf(instance: object): ReadonlySet<string> | undefined {
  return counted.get(instance);
}
