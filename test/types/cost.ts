// Prints what the compiler spends on the large project: npx tsx test/types/cost.ts
import ts from 'typescript';
import { errorsIn, programOf } from './compile.js';
import { largeProject } from './large-project.js';

const files = largeProject(50);
const program = programOf([], files);
program.getTypeChecker();
const start = process.cpuUsage();
const errors = [...files.keys()].flatMap((file) => errorsIn(program, file));
const { user, system } = process.cpuUsage(start);

console.table({
  TypeScript: ts.version,
  Errors: errors.length,
  Instantiations: program.getInstantiationCount(),
  Types: program.getTypeCount(),
  'Check time (CPU seconds)': Number(((user + system) / 1e6).toFixed(1)),
});
