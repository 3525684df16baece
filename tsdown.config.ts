import { defineConfig } from 'tsdown';
import { shareCopies } from './scripts/share-copies.js';

export default defineConfig({
  entry: {
    index: 'src/index.ts',
    testing: 'src/testing/index.ts',
    otel: 'src/otel/index.ts',
    nestjs: 'src/nestjs/index.ts',
    mongoose: 'src/mongoose/index.ts',
    cli: 'src/cli/main.ts',
  },
  // One format, so that `import` and `require` reach one copy of the ambient state.
  format: 'cjs',
  checks: { legacyCjs: false, pluginTimings: false },
  outputOptions: (options, _, { cjsDts }) => ({
    ...options,
    // The source is ES modules, which are strict without saying so.
    strict: true,
    // The declarations would name a map that is not written.
    sourcemap: !cjsDts,
  }),
  plugins: [shareCopies],
  platform: 'node',
  target: 'node20.19',
  fixedExtension: true,
  dts: true,
  // Importing a package that package.json does not declare is an error, not a silent copy.
  deps: { onlyBundle: [] },
});
