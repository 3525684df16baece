import { JSON_TASKS } from './json-tasks.js';
import { PLAIN_TASKS } from './plain-tasks.js';
import type { Task } from './task.js';
import { TRANSACTION_TASKS } from './transaction-tasks.js';

export const TASKS: readonly Task[] = [...PLAIN_TASKS, ...JSON_TASKS, ...TRANSACTION_TASKS];

export function taskNamed(name: string): Task {
  const all = TASKS.flatMap((task) => [task, ...(task.warmUp ?? []).map((warmUp) => warmUp.task)]);
  const task = all.find((candidate) => candidate.name === name);
  if (task === undefined) throw new Error(`There is no task "${name}".`);
  return task;
}
