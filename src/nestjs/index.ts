export type { TacitModuleAsyncOptions, TacitModuleOptions } from './options.js';
export { InjectRepository, repositoryToken } from './repositories.js';
export { TacitModule } from './tacit-module.js';
