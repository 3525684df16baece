import { json } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import { getHeapSnapshot } from 'node:v8';

interface Snapshot {
  readonly snapshot: { readonly meta: { readonly node_fields: string[]; readonly node_types: [string[]] } };
  readonly nodes: number[];
}

/** What V8 makes as it compiles and optimises. These grow for as long as a process warms up, and hold no user's data. */
const ENGINE_TYPES = ['code', 'hidden', 'object shape'];

/**
 * The smallest leak is one 8-byte slot of an array. An array grows in steps of a half, so while its length doubles it
 * gains over 5 bytes for each new element, wherever the steps fall.
 */
const LEAK_BYTES = 4;
/** Pooled buffers and the strings of code that V8 compiles or drops move the total by tens of KiB, however long the run. */
const NOISE_BYTES = 64 * 1024;

/** The size of the objects, closures, arrays, strings and buffers that are still reachable. */
async function liveData(): Promise<number> {
  if (gc === undefined) throw new Error('Run this with node --expose-gc, as npm run soak does.');
  // Weak references and finalizers let go only between tasks.
  for (let round = 0; round < 3; round++) await setImmediate(gc());
  const { snapshot, nodes } = (await json(getHeapSnapshot())) as Snapshot;
  const { node_fields: fields, node_types: types } = snapshot.meta;
  const [type, size] = [fields.indexOf('type'), fields.indexOf('self_size')];
  const isData = types[0].map((name) => !ENGINE_TYPES.includes(name));
  let bytes = 0;
  for (let node = 0; node < nodes.length; node += fields.length) {
    if (isData[nodes[node + type] as number]) bytes += nodes[node + size] as number;
  }
  return bytes;
}

/** Finds what each step of a loop keeps, from the live data halfway through the loop and at its end. */
export class HeapMeter {
  readonly #steps: number;
  readonly #samples: number[] = [];
  #done = 0;

  /** `steps` must be even. */
  constructor(steps: number) {
    this.#steps = steps;
  }

  /** Await this after each step, inside the loop: what the loop's function holds is freed once that returns. */
  step(): Promise<void> | undefined {
    const done = ++this.#done;
    const isDue = done === this.#steps / 2 || done === this.#steps;
    return isDue ? liveData().then((bytes) => void this.#samples.push(bytes)) : undefined;
  }

  /** The growth that counts as a leak. */
  get limit(): number {
    return Math.max(NOISE_BYTES, (LEAK_BYTES * this.#steps) / 2);
  }

  /** In bytes, over the second half of the loop. */
  get growth(): number {
    const [halfway, end] = this.#samples;
    if (halfway === undefined || end === undefined) throw new Error(`The loop made only ${this.#done} steps.`);
    return end - halfway;
  }
}
