import type { FieldType } from '../../schema/index.js';
import type { FieldCodec } from '../field-codec.js';
import { TYPE } from './elements.js';

// Writes the source of a class's reader. sample.txt shows what comes out. The names that the source uses are those of
// elements.ts and of `scopeOf` in reader.ts.

const quote = JSON.stringify;

/** The source of a reader, and the types that the source refers to by position. */
export interface ReaderSource {
  readonly source: string;
  readonly types: readonly FieldType[];
}

const indent = (lines: readonly string[]): string[] => lines.map((line) => `  ${line}`);

/** A BSON type, and the lines that read a value of that type and move `at` past the value. */
type Branch = readonly [type: number, lines: readonly string[]];

/** A value of any other type is decoded on its own, and loaded by its codec. */
function isReadInPlace(type: FieldType): boolean {
  if (type.kind === 'array') return isReadInPlace(type.of);
  return ['string', 'number', 'boolean', 'date', 'objectId', 'embedded'].includes(type.kind);
}

class Writer {
  readonly types: FieldType[] = [];

  /** Lines that put the program's value into `target`. Any BSON type but the usual ones goes through `otherwise`. */
  value(type: FieldType, target: string, limit: string, otherwise: (stored: string) => string): string[] {
    const rest = [
      `end = afterValue(bytes, type, at, ${limit});`,
      otherwise('valueAt(bytes, text, type, at, end)'),
      'at = end;',
    ];
    const branches = this.#branches(type, target, limit).flatMap(([code, lines], position) => [
      `${position === 0 ? '' : '} else '}if (type === ${code}) {`,
      ...indent(lines),
    ]);
    return branches.length === 0 ? rest : [...branches, '} else {', ...indent(rest), '}'];
  }

  #branches(type: FieldType, target: string, limit: string): Branch[] {
    switch (type.kind) {
      case 'string': {
        const read = `${target} = stringAt(bytes, text, at + 4, end, ${limit});`;
        return [[TYPE.string, ['end = at + 3 + int32At(bytes, at);', read, 'at = end + 1;']]];
      }
      case 'number':
        return [
          [TYPE.int, [`${target} = int32At(bytes, at);`, 'at += 4;']],
          [TYPE.double, [`${target} = numberAt(bytes, at);`, 'at += 8;']],
        ];
      case 'boolean':
        return [[TYPE.bool, [`${target} = booleanAt(bytes, at);`, 'at += 1;']]];
      case 'date':
        return [[TYPE.date, [`${target} = dateAt(bytes, at);`, 'at += 8;']]];
      case 'objectId':
        return [[TYPE.objectId, [`${target} = idAt(bytes, at);`, 'at += 12;']]];
      case 'embedded': {
        if (type.schema.members !== undefined) return [];
        const position = this.types.push(type) - 1;
        const read = `${target} = (read${position} ??= readerAt(${position}))(bytes, text, at, end);`;
        const origin = `LoadedSubdocument.setPacked(${target}, bytes, at);`;
        return [[TYPE.object, [`end = terminatorOf(bytes, at, ${limit});`, read, origin, 'at = end + 1;']]];
      }
      case 'array':
        return isReadInPlace(type) ? [[TYPE.array, this.#array(type.of, target, limit)]] : [];
      default:
        return [];
    }
  }

  #array(of: FieldType, target: string, limit: string): string[] {
    const position = this.types.push(of) - 1;
    const [start, last, item] = [`start${position}`, `last${position}`, `item${position}`];
    return [
      `const ${start} = at, ${last} = terminatorOf(bytes, at, ${limit});`,
      `${target} = [];`,
      `for (at += 4; at < ${last}; ) {`,
      ...indent([
        `let ${item};`,
        'type = bytes[at];',
        `at = afterName(bytes, at + 1, ${last});`,
        ...this.value(of, item, last, (stored) => `${item} = codecs[${position}].load(${stored}, false);`),
        `${target}.push(${item});`,
      ]),
      '}',
      `if (at++ !== ${last}) throw UNUSUAL;`,
      // An array that has grown by `push` has room to spare.
      `${target} = ${target}.slice();`,
      `LoadedSubdocument.setPacked(${target}, bytes, ${start});`,
    ];
  }

  /** A `case` that falls through to the next field's unless the element has this field's name. */
  field({ field, stored, hasSetters }: FieldCodec, position: number): string[] {
    // A free-form value is left to `FieldCodec.load`.
    const type: FieldType = hasSetters ? { kind: 'object' } : field.type;
    const name = [...Buffer.from(stored), 0];
    const isNamed = name.map((byte, offset) => `bytes[at + ${offset + 1}] === ${byte}`).join(' && ');
    return [
      `case ${position}:`,
      ...indent([
        `if (${isNamed}) {`,
        ...indent([
          `if (value${position} !== undefined || stored${position} !== undefined) throw UNUSUAL;`,
          `at += ${name.length + 1};`,
          ...this.value(type, `value${position}`, 'last', (value) => `stored${position} = ${value};`),
          `next = ${position + 1};`,
          'continue;',
        ]),
        '}',
      ]),
    ];
  }
}

function assignment({ property }: FieldCodec, position: number): string[] {
  return [
    `if (omitted !== undefined && omitted[${position}]) fields[${position}].clear(instance);`,
    `else if (value${position} !== undefined) instance[${quote(property)}] = value${position};`,
    `else fields[${position}].load(instance, stored${position}, false);`,
  ];
}

/**
 * Each element is first held against the field after the previous one, so a document in the declared order takes one
 * comparison for each field. The fields are assigned at the end, in the declared order, so all instances have one shape.
 */
export function readerSource(fields: readonly FieldCodec[]): ReaderSource {
  const writer = new Writer();
  const body = [
    'const instance = new Target();',
    'initial.note(instance);',
    'let at = start + 4, next = 0, type, end;',
    ...fields.map((_, position) => `let value${position}, stored${position};`),
    'while (at < last) {',
    ...indent([
      'type = bytes[at];',
      'switch (next) {',
      ...indent(fields.flatMap((field, position) => writer.field(field, position))),
      '}',
      'if (next === 0) at = afterUndeclared(bytes, text, at, last);',
      'next = 0;',
    ]),
    '}',
    'if (at !== last) throw UNUSUAL;',
    ...fields.flatMap(assignment),
    'return instance;',
  ];
  const readers = writer.types.flatMap((type, position) => (type.kind === 'embedded' ? `let read${position};` : []));
  const reader = ['return (bytes, text, start, last, omitted) => {', ...indent(body), '};'];
  return { source: ['(() => {', ...indent([...readers, ...reader]), '})()'].join('\n'), types: writer.types };
}
