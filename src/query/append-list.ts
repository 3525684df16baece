/** An immutable list that a builder's steps add to. A chain of steps shares one array, so n steps take linear time. */
export class AppendList<Item> implements Iterable<Item> {
  readonly #items: Item[];
  readonly #length: number;

  constructor(items: Item[] = []) {
    this.#items = items;
    this.#length = items.length;
  }

  concat(added: readonly Item[]): AppendList<Item> {
    // Another query may have been built from this one already.
    const items = this.#items.length === this.#length ? this.#items : this.#items.slice(0, this.#length);
    for (const item of added) items.push(item);
    return new AppendList(items);
  }

  [Symbol.iterator](): Iterator<Item> {
    return this.#items.slice(0, this.#length).values();
  }
}
