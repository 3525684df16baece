import type { Instance } from '../instance/state.js';

/**
 * Calls `onUse` at each read of one of the instance's `properties`, until the function returned is called. The
 * properties keep their values and their order.
 */
export function setTripwire(instance: Instance, properties: readonly string[], onUse: () => void): () => void {
  const values = new Map<string, PropertyDescriptor>();
  for (const property of properties) {
    const descriptor = Object.getOwnPropertyDescriptor(instance, property);
    if (descriptor?.configurable !== true || descriptor.writable !== true) continue;
    values.set(property, descriptor);
    Object.defineProperty(instance, property, {
      get(): unknown {
        onUse();
        return descriptor.value;
      },
      set(value: unknown) {
        descriptor.value = value;
      },
    });
  }
  return () => {
    for (const [property, descriptor] of values) {
      // The program may have deleted the property, or frozen the instance.
      if (Object.getOwnPropertyDescriptor(instance, property)?.get)
        Reflect.defineProperty(instance, property, descriptor);
    }
    values.clear();
  };
}
