// The same models and transfer work under every common compiler and test runner. Arguments narrow it by name.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { findBinary } from '../../src/testing/server/binary.js';
import { addProgram, install, runProgram, withTarball, writeJson, type ModuleType } from './support/project.js';
import { bin, check, run } from './support/run.js';

/** What the checkout does not have itself. */
const TOOLS = ['@swc/core@1.16.31', '@swc/cli@0.8.2', 'jest@30.5.2', 'ts-jest@29.4.15', 'typescript@5.9.3'];

const DECORATORS = {
  standard: {},
  legacy: { experimentalDecorators: true },
  'legacy with metadata': { experimentalDecorators: true, emitDecoratorMetadata: true },
};

type Decorators = keyof typeof DECORATORS;

interface Toolchain {
  readonly name: string;
  readonly variants: readonly (readonly [Decorators, ModuleType])[];
  /** esbuild accepts `emitDecoratorMetadata` and emits none. */
  readonly dropsMetadata?: true;
  /** Builds the program in `folder`, and gives the command that runs it. */
  prepare(folder: string, decorators: Decorators, type: ModuleType): Promise<string[]>;
}

const METADATA = 'legacy with metadata';
const installed = (folder: string, name: string): string => join(folder, '../node_modules/.bin', name);

function addTest(folder: string, header: string): Promise<void> {
  const test = `${header}\nimport { runScenario } from './scenario.js';\ntest('the scenario', () => runScenario());\n`;
  return writeFile(join(folder, 'src/scenario.test.ts'), test);
}

const GLOBAL_TEST = 'declare const test: (name: string, body: () => Promise<void>) => void;';

const TOOLCHAINS: Toolchain[] = [
  {
    name: 'tsc',
    variants: [
      [METADATA, 'module'],
      [METADATA, 'commonjs'],
      ['legacy', 'commonjs'],
      ['standard', 'module'],
    ],
    async prepare(folder) {
      await run(folder, [bin('tsc')]);
      return ['node', 'out/main.js'];
    },
  },
  {
    name: 'tsx',
    variants: [
      [METADATA, 'module'],
      ['standard', 'commonjs'],
    ],
    dropsMetadata: true,
    prepare: () => Promise.resolve([bin('tsx'), 'src/main.ts']),
  },
  {
    name: 'SWC',
    variants: [
      [METADATA, 'module'],
      [METADATA, 'commonjs'],
      ['standard', 'module'],
    ],
    async prepare(folder, decorators, type) {
      const legacy = { legacyDecorator: true, decoratorMetadata: true };
      await writeJson(folder, '.swcrc', {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript', decorators: true },
          transform: decorators === 'standard' ? { decoratorVersion: '2022-03' } : legacy,
        },
        module: { type: type === 'module' ? 'es6' : 'commonjs' },
      });
      await run(folder, [installed(folder, 'swc'), 'src', '--out-dir', 'out', '--strip-leading-paths']);
      return ['node', 'out/main.js'];
    },
  },
  {
    name: 'a minified esbuild bundle',
    variants: [
      [METADATA, 'module'],
      ['standard', 'module'],
    ],
    dropsMetadata: true,
    async prepare(folder) {
      const flags = ['--bundle', '--minify', '--platform=node', '--target=node20', '--outfile=out/main.cjs'];
      await run(folder, [bin('esbuild'), 'src/main.ts', ...flags]);
      return ['node', 'out/main.cjs'];
    },
  },
  {
    name: 'Vitest',
    variants: [
      [METADATA, 'module'],
      ['standard', 'module'],
    ],
    dropsMetadata: true,
    async prepare(folder) {
      await addTest(folder, GLOBAL_TEST);
      return [bin('vitest'), 'run', '--globals', '--testTimeout=60000'];
    },
  },
  {
    name: 'Jest',
    variants: [[METADATA, 'commonjs']],
    async prepare(folder) {
      await addTest(folder, GLOBAL_TEST);
      await writeJson(folder, 'jest.config.json', {
        transform: { '\\.ts$': ['ts-jest', { diagnostics: { ignoreCodes: [151002] } }] },
        moduleNameMapper: { '^(\\./\\w+)\\.js$': '$1' },
        testTimeout: 60_000,
        cache: false,
        cacheDirectory: 'cache',
      });
      return [installed(folder, 'jest')];
    },
  },
  {
    name: 'node:test',
    variants: [['legacy', 'module']],
    async prepare(folder) {
      await addTest(folder, "import { test } from 'node:test';");
      return ['node', '--import', import.meta.resolve('tsx'), '--test', 'src/scenario.test.ts'];
    },
  },
];

const names = process.argv.slice(2);
const chosen = TOOLCHAINS.filter(({ name }) => names.length === 0 || names.some((part) => name.includes(part)));
if (chosen.length === 0) throw new Error(`Choose among: ${TOOLCHAINS.map(({ name }) => name).join(', ')}.`);

// The application has no downloader, so the checkout's fills the cache for it.
await findBinary();

await withTarball(async (root, tarball) => {
  const app = join(root, 'app');
  await install(app, [tarball, ...TOOLS]);
  for (const toolchain of chosen) {
    for (const [decorators, type] of toolchain.variants) {
      const name = `${toolchain.name}, ${decorators}, ${type}`;
      const folder = join(app, name.replace(/\W+/g, '-'));
      await check(name, async () => {
        await addProgram(folder, type, DECORATORS[decorators]);
        const command = await toolchain.prepare(folder, decorators, type);
        const emitsMetadata = decorators === METADATA && !toolchain.dropsMetadata;
        await runProgram(folder, command, { EMITS_METADATA: emitsMetadata ? 'yes' : '' });
      });
    }
  }
});
