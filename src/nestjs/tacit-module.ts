import type { DynamicModule } from '@nestjs/common';
import { checkFunction, checkOptionNames, TacitError } from '../errors/index.js';
import type { Class } from '../schema/index.js';
import { loadNest } from './nest.js';
import type { RootAsyncOptions, RootOptions } from './options.js';
import { repositoryProvider } from './repositories.js';
import { rootModule } from './root-module.js';

const ASYNC_OPTION_NAMES = new Set(['imports', 'inject', 'useFactory']);

/**
 * Connects a Nest application, and provides its `Database` and repositories.
 *
 * @example
 * ```ts
 * import { Module } from '@nestjs/common';
 * import { TacitModule } from 'tacit-odm/nestjs';
 *
 * @Module({ imports: [TacitModule.forRoot({ uri }), TacitModule.forFeature([Account])] })
 * class AppModule {}
 * ```
 */
export class TacitModule {
  /** Connects at start-up, provides `Database` to every module, and closes it once requests have drained. */
  static forRoot(options: RootOptions = {}): DynamicModule {
    return rootModule({ useFactory: () => options });
  }

  /** As `forRoot`, with options that are made from other providers. */
  static forRootAsync(options: RootAsyncOptions): DynamicModule {
    checkOptionNames('forRootAsync', options, ASYNC_OPTION_NAMES);
    checkFunction("forRootAsync's useFactory", options.useFactory);
    return rootModule(options);
  }

  /** Provides these models' repositories to the importing module, and syncs them as `connect` does its `models`. */
  static forFeature(models: readonly Class[]): DynamicModule {
    loadNest('@nestjs/common').Module({})(TacitModule);
    if (!Array.isArray(models)) {
      throw new TacitError('INVALID_ARGUMENT', 'forFeature takes an array of model classes, such as [Account].');
    }
    const providers = models.map(repositoryProvider);
    return { module: TacitModule, providers, exports: providers.map(({ provide }) => provide) };
  }
}
