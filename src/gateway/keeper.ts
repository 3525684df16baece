import { addKeeper, keeperOfCopy } from '../context/index.js';
import { context } from '../transaction/index.js';

/** Tells other versions of Tacit in this process when the caller is in a transaction of this one. */
export const ownKeeper = keeperOfCopy(() => context.current.scope !== undefined);

addKeeper(ownKeeper);
