import { join } from 'node:path';
import ts from 'typescript';
import { ENTRY_POINTS } from './applications.js';

/** Users extend these classes, so a new member could collide with one of theirs. */
const CLOSED_CLASSES = new Set(['Model', 'Repository']);

/** It mentions `Database`, and the two releases' classes never match. own-types.ts has a value of it. */
const HOLDS_A_CLASS = 'TestDatabaseOptions';

const declarationsIn = (application: string, entry: string): string =>
  join(application, `node_modules/tacit-odm/dist/${entry}.d.cts`);

function exportsOf(program: ts.Program, path: string): Map<string, ts.Symbol> {
  const checker = program.getTypeChecker();
  const source = program.getSourceFile(path);
  const module = source && checker.getSymbolAtLocation(source);
  const symbols = module === undefined ? [] : checker.getExportsOfModule(module);
  if (symbols.length === 0) throw new Error(`${path} exports nothing.`);
  return new Map(
    symbols.map((symbol) => [
      symbol.name,
      symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol,
    ]),
  );
}

/** The public members by name, and whether each is optional. The compiler's names for symbol keys differ by file. */
function membersOf(type: ts.Type): Map<string, boolean> {
  const members = type.getProperties().filter(({ name }) => !/^(#|__@)/.test(name));
  return new Map(members.map(({ name, flags }) => [name, (flags & ts.SymbolFlags.Optional) !== 0]));
}

function* memberBreaks(name: string, before: ts.Type, after: ts.Type, isImplemented: boolean): Generator<string> {
  const [old, now] = [membersOf(before), membersOf(after)];
  for (const member of old.keys()) if (!now.has(member)) yield `${name}.${member} is gone.`;
  for (const [member, isOptional] of now) {
    if (CLOSED_CLASSES.has(name) && !old.has(member)) yield `${name}.${member} is new, and may collide with a user's.`;
    if (isImplemented && !isOptional && old.get(member) !== false) yield `${name}.${member} has become required.`;
  }
}

function* exportBreaks(checker: ts.TypeChecker, name: string, before: ts.Symbol, after: ts.Symbol): Generator<string> {
  if (before.flags & ts.SymbolFlags.Value) {
    if (!(after.flags & ts.SymbolFlags.Value)) yield `${name} is only a type.`;
    else yield* memberBreaks(name, checker.getTypeOfSymbol(before), checker.getTypeOfSymbol(after), false);
  }
  if (!(before.flags & ts.SymbolFlags.Type)) return;
  const [old, now] = [checker.getDeclaredTypeOfSymbol(before), checker.getDeclaredTypeOfSymbol(after)];
  const isClass = (before.flags & ts.SymbolFlags.Class) !== 0;
  if (old.isClassOrInterface()) yield* memberBreaks(name, old, now, !isClass);
  // Two declarations' type parameters never match, so the type cases and the programs cover the generic types.
  const isGeneric = before.declarations?.some((node) => (node as ts.InterfaceDeclaration).typeParameters !== undefined);
  if (isClass || isGeneric || name === HOLDS_A_CLASS) return;
  if (!checker.isTypeAssignableTo(old, now)) yield `${name} refuses a value that it took.`;
}

/** What a user of the declarations in `released` would miss in those of `upgraded`. */
export function breaksIn(released: string, upgraded: string): string[] {
  const program = ts.createProgram(
    ENTRY_POINTS.flatMap((entry) => [declarationsIn(released, entry), declarationsIn(upgraded, entry)]),
    { strict: true, target: ts.ScriptTarget.ESNext, module: ts.ModuleKind.NodeNext, types: ['node'] },
  );
  return ENTRY_POINTS.flatMap((entry) => {
    const now = exportsOf(program, declarationsIn(upgraded, entry));
    return [...exportsOf(program, declarationsIn(released, entry))].flatMap(([name, before]) => {
      const after = now.get(name);
      if (after === undefined) return [`${name} is not exported from ${entry}.`];
      return [...exportBreaks(program.getTypeChecker(), name, before, after)];
    });
  });
}
