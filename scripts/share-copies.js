// Bundlers and package managers load a package several times. Tacit's state is spread over private fields and
// module-level maps, so a later copy of a built file hands out the exports of the first copy, and runs nothing itself.

const registry = (name, kind) => `(globalThis[Symbol.for("tacit-odm.${name}")] ??= new ${kind}())`;

/** A file's name holds the hash of its content, so builds that differ share nothing, even under one version. */
function opening(chunk) {
  const key = `require("../package.json").version + ${JSON.stringify(` ${[chunk.fileName, ...chunk.imports].join(' ')}`)}`;
  return `"use strict";
const loaded$ = ${registry('files', 'Map')}, key$ = ${key};
if (loaded$.has(key$)) module.exports = loaded$.get(key$);
else {`;
}

const CLOSING = `loaded$.set(key$, module.exports);
}`;

/** A bundler copies class-transformer too, and only the copy beside a model knows that model's `@Exclude`. */
const NOTE_TRANSFORMER = `
for (const name of ["Entity", "Variant", "Embedded"]) {
\tconst declare = exports[name];
\texports[name] = (...args) => {
\t\tconst decorate = declare(...args);
\t\treturn (target, context) => {
\t\t\tdecorate(target, context);
\t\t\t${registry('transformers', 'WeakMap')}.set(target, require("class-transformer"));
\t\t};
\t};
}`;

const isIndex = (chunk) => chunk.isEntry && chunk.name === 'index';
const isLibrary = (chunk) => chunk.fileName.endsWith('.cjs') && chunk.name !== 'cli';

/** The bundler allows for a banner and a footer in its source maps, which an edit of the finished code would shift. */
export const shareCopies = {
  name: 'share-copies',
  banner: (chunk) => (isLibrary(chunk) && !isIndex(chunk) ? opening(chunk) : ''),
  footer(chunk) {
    if (!isLibrary(chunk)) return '';
    return isIndex(chunk) ? NOTE_TRANSFORMER : CLOSING;
  },
};
