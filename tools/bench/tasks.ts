import { PLAIN_TASKS } from './plain-tasks.js';
import type { Task } from './task.js';
import { TRANSACTION_TASKS } from './transaction-tasks.js';

export const TASKS: readonly Task[] = [...PLAIN_TASKS, ...TRANSACTION_TASKS];
