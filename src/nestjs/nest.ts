import { createRequire } from 'node:module';
import type * as Common from '@nestjs/common';
import type * as Core from '@nestjs/core';
import { TacitError } from '../errors/index.js';

interface Packages {
  '@nestjs/common': typeof Common;
  '@nestjs/core': typeof Core;
}

/**
 * Loaded at first use, so that a missing peer gets an error that says what to install. Nest 12 is ES modules, which
 * every supported Node can `require`, but only through a package's root.
 */
export function loadNest<Name extends keyof Packages>(name: Name): Packages[Name] {
  const load = createRequire(import.meta.url);
  try {
    load.resolve(name);
  } catch (cause) {
    const message = `tacit-odm/nestjs needs the package ${name}. Run "npm install @nestjs/common @nestjs/core".`;
    throw new TacitError('MISSING_DEPENDENCY', message, { cause });
  }
  return load(name) as Packages[Name];
}
