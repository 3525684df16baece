import { LoadedSubdocument } from '../stamps.js';
import { type Doc, isList, isPlain } from '../values.js';
import { fingerprint } from './fingerprint.js';
import { Owners } from './owners.js';
import { sameStored } from './same-stored.js';

/** Keys and positions, from the top of a document. */
export type StoredPath = readonly (string | number)[];

/** How an encoded array relates to the stored array `before`. */
export interface ListOrigin {
  readonly before: readonly unknown[];
  /** For each element, its position in `before`; -1 for a new element. */
  readonly from: readonly number[];
  /** The positions at which the program has put another container in the old one's place. */
  readonly replaced?: ReadonlySet<number>;
  /** Whether the program has assigned another array, instead of editing the one that was loaded. */
  readonly isAssigned: boolean;
}

interface Place {
  readonly value: object;
  readonly parent: Place | undefined;
  readonly key: string | number;
}

interface SnapshotIndex {
  readonly places: Map<unknown, Place>;
  /** The stored element of each of the program's elements that a save has written. */
  readonly written: Map<unknown, unknown>;
}

function indexOf(snapshot: Doc): SnapshotIndex {
  const index: SnapshotIndex = { places: new Map(), written: new Map() };
  const visit = (value: unknown, parent: Place | undefined, key: string | number): void => {
    if (!isList(value) && !isPlain(value)) return;
    const place = { value, parent, key };
    index.places.set(value, place);
    if (isList(value)) Owners.elementsOf(value)?.forEach((owner, at) => index.written.set(owner, value[at]));
    for (const [name, item] of isList(value) ? value.entries() : Object.entries(value)) visit(item, place, name);
  };
  for (const [name, value] of Object.entries(snapshot)) visit(value, undefined, name);
  return index;
}

/** What one diff learns of where the parts of the next snapshot come from. Each map's keys are such parts. */
export class Provenance {
  readonly lists = new Map<unknown, ListOrigin>();
  /** For a value that has moved in from another place, what was stored there. */
  readonly bases = new Map<unknown, unknown>();
  /** For a container that the document lacks, the stored form of the default that stood in for the container. */
  readonly defaults = new Map<unknown, unknown>();
  /** For a subdocument, the keys that hold a default which the program has not touched. */
  readonly fills = new Map<unknown, Set<string>>();
  readonly #snapshot: Doc;
  #index: SnapshotIndex | undefined;
  #byValue: Map<string, Place> | undefined;

  constructor(snapshot: Doc) {
    this.#snapshot = snapshot;
  }

  /** The latest stored form of a container that was loaded, from this document or another. */
  baseOf(value: object): unknown {
    const origin: unknown = LoadedSubdocument.of(value);
    if (origin === undefined) return undefined;
    return (this.#index ??= indexOf(this.#snapshot)).written.get(value) ?? origin;
  }

  /** Where the snapshot holds `base`, if it does. */
  pathOf(base: unknown): StoredPath | undefined {
    const { places } = (this.#index ??= indexOf(this.#snapshot));
    let place = places.get(base);
    if (place === undefined) {
      this.#byValue ??= new Map([...places.values()].map((each) => [fingerprint(each.value), each]));
      place = this.#byValue.get(fingerprint(base));
      if (!sameStored(place?.value, base)) return undefined;
    }
    const path: (string | number)[] = [];
    for (; place !== undefined; place = place.parent) path.unshift(place.key);
    return path;
  }

  /** Lets `copy` stand for `part`. */
  inherit(copy: object, part: object): void {
    for (const map of [this.bases, this.defaults]) if (map.has(part)) map.set(copy, map.get(part));
    if (!isList(part)) return;
    this.lists.set(copy, this.lists.get(part) ?? { before: part, from: [...part.keys()], isAssigned: false });
  }
}
