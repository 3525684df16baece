import { here } from './compile.js';

/**
 * The files of a project whose models each refer to themselves, to three others and back, and embed a class that
 * contains itself. Each model is used in a filter, an update, a `select` and a five-step `include`.
 */
export function largeProject(count: number) {
  const name = (index: number) => `M${(index + count) % count}`;
  const files = new Map<string, string>();
  for (let index = 0; index < count; index++) {
    const [self, next, previous, far] = [0, 1, -1, 7].map((offset) => name(index + offset));
    const source = `
      import type { ObjectId } from 'mongodb';
      import { Model, trusted, type Ref } from 'tacit-odm';
      ${[next, previous, far].map((other) => `import type { ${other} } from './${other}.js';`).join('\n')}

      class Note { text!: string; at!: Date; replies!: Note[] }
      class Line { sku!: string; quantity!: number; farId!: ObjectId; far?: Ref<${far}> }

      export class ${self} extends Model {
        name${index}!: string;
        count!: number;
        status!: 'open' | 'paid';
        closedAt?: Date;
        tags!: string[];
        stock!: Map<string, number>;
        lines!: Line[];
        note?: Note;
        parentId?: ObjectId;
        nextId!: ObjectId;
        parent?: Ref<${self}>;
        children?: Ref<${self}[]>;
        next?: Ref<${next}>;
        previous?: Ref<${previous}[]>;
        total(): number { return this.count; }
      }

      export async function use(): Promise<number> {
        const found = await ${self}
          .where('name${index}', 'x')
          .where('lines.quantity', '>', 1)
          .orWhere({ status: 'open', count: trusted({ $gt: 1 }), 'note.replies.text': 'x' })
          .orderBy('closedAt', 'desc')
          .include('parent.children.next.previous.parent', 'lines.far')
          .firstOrFail();
        await ${self}.updateOne({ _id: found._id }, { $set: { 'lines.$.sku': 'x' }, $inc: { count: 1 }, $push: { tags: 'x' } });
        const { items } = await ${self}.query().select('count', 'note.text').page({ size: 10 });
        // @ts-expect-error a field of another model
        ${self}.where('name${index + 1}', 'x');
        return found.parent.children[0]!.next.previous[0]!.parent.total() + found.lines[0]!.far.count + items[0]!.count;
      }`;
    files.set(here(`${self}.ts`), source);
  }
  return files;
}
