// Imports in src go one way and form no cycle, type imports included.
import { importProblems } from './imports/rules.js';
import { readSources } from './support/files.js';
import { report } from './support/run.js';

const sources = readSources();
report(importProblems(sources), `the imports of ${sources.size} files`);
