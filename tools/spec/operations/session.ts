import { z } from 'zod';
import { operation, transactionOptions } from '../format.js';
import type { SessionEntity } from '../session-entity.js';
import { type Actions, actionsOn } from './define.js';

const action = actionsOn<SessionEntity>();

export const SESSION_ACTIONS: Actions<SessionEntity> = {
  startTransaction: action(transactionOptions.shape, (session, options) => session.begin(options)),
  commitTransaction: action({}, (session) => session.commit()),
  abortTransaction: action({}, (session) => session.rollback()),
  withTransaction: action(
    { callback: z.array(operation), ...transactionOptions.shape },
    (session, { callback, ...options }, stage) => session.transaction(() => stage.runCallback(callback), options),
  ),
  endSession: action({}, (session) => session.end()),
};
