// The built declarations match the reports in api/, so that a change to the public API shows in review.
import { mkdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';
import { check, ROOT, run } from './support/run.js';

const update = process.argv.includes('--update');
const packageJson = join(ROOT, 'package.json');
const reports = join(ROOT, 'api');
const drafts = join(ROOT, 'node_modules/.cache/api');
const { exports } = JSON.parse(readFileSync(packageJson, 'utf8')) as { exports: Record<string, { types?: string }> };

async function compare(types: string, name: string): Promise<void> {
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: packageJson,
    configObject: {
      projectFolder: ROOT,
      mainEntryPointFilePath: join(ROOT, types),
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { strict: true, target: 'ES2023', module: 'NodeNext', types: ['node'] },
          files: [join(ROOT, types)],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: reports,
        reportTempFolder: drafts,
        // A type that is not exported still shapes the signatures that use it.
        includeForgottenExports: true,
      },
      messages: { compilerMessageReporting: { default: { logLevel: ExtractorLogLevel.Error } } },
    },
  });
  const errors: string[] = [];
  const { apiReportChanged } = Extractor.invoke(config, {
    localBuild: update,
    messageCallback: (message) => {
      message.handled = true;
      if (message.logLevel === ExtractorLogLevel.Error) errors.push(message.formatMessageWithLocation(ROOT));
    },
  });
  if (errors.length > 0) throw new Error(errors.join('\n'));
  if (!apiReportChanged || update) return;

  const file = `${name}.api.md`;
  const difference = await run(ROOT, ['diff', '-uN', join(reports, file), join(drafts, file)]).catch(String);
  throw new Error(`The public API has changed. If that is meant, run "npm run api" and commit api/.\n${difference}`);
}

mkdirSync(reports, { recursive: true });
for (const { types } of Object.values(exports)) {
  if (types === undefined) continue;
  const name = basename(types, '.d.cts');
  await check(`api/${name}.api.md`, () => compare(types, name));
}
