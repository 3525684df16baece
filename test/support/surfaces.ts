import * as tacit from 'tacit-odm';

function methodsOf(members: object): string[] {
  const builtIn = ['constructor', 'prototype', 'length', ...(typeof members === 'function' ? ['name'] : [])];
  return Object.getOwnPropertyNames(members)
    .filter((name) => !builtIn.includes(name))
    .sort();
}

/** Every public way to a model's data, by where it is. A test that must cover them all compares its probes with this. */
export function publicMethods(query: object) {
  return {
    Repository: methodsOf(tacit.Repository.prototype),
    'the statics of Model': methodsOf(tacit.Model),
    Model: methodsOf(tacit.Model.prototype),
    Query: methodsOf(Object.getPrototypeOf(query)),
    // Classes and decorators begin with a capital.
    'the functions': Object.keys(tacit)
      .filter((name) => /^[a-z]/.test(name))
      .sort(),
  };
}
