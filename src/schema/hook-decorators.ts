import { memberOf } from './declarations.js';
import type { HookName } from './types.js';

/** A method decorator, legacy or standard. */
export interface HookMethodDecorator {
  (target: object, method: string | symbol, descriptor: PropertyDescriptor): void;
  (method: (...args: never[]) => unknown, context: ClassMethodDecoratorContext): void;
}

/** A hook decorator, which works with or without parentheses. */
export interface HookDecorator extends HookMethodDecorator {
  (): HookMethodDecorator;
}

function hook(name: HookName): HookDecorator {
  function decorate(target?: unknown, context?: unknown, descriptor?: unknown): unknown {
    if (target === undefined && context === undefined) return decorate;
    const { declarations, key, kind, isPublicInstanceMember } = memberOf(target, context, descriptor);
    if (kind === 'method' && isPublicInstanceMember) {
      declarations.hooks.push({ name, method: key });
    } else {
      const problem = 'cannot be a hook. Use an instance method that is not #private.';
      declarations.misplaced.push({ member: String(key), problem });
    }
    return undefined;
  }
  return decorate as HookDecorator;
}

/** Runs the method before an instance is inserted or updated, ahead of validation. */
export const BeforeSave: HookDecorator = hook('beforeSave');

/**
 * Runs the method between validation and the write, if there is something to write. What the method assigns is cast,
 * but goes through no rule or setter. A failed save or a rollback takes it back.
 *
 * @example
 * ```ts
 * declare function hash(text: string): Promise<string>;
 *
 * @Entity('logins')
 * class Login extends Model {
 *   @Field(String, { hidden: true, minLength: 8 }) password!: string;
 *
 *   @AfterValidate()
 *   async hashPassword(): Promise<void> {
 *     if (isModified(this, 'password')) this.password = await hash(this.password);
 *   }
 * }
 * ```
 */
export const AfterValidate: HookDecorator = hook('afterValidate');

/** Runs the method after an instance is inserted or updated. */
export const AfterSave: HookDecorator = hook('afterSave');

/** Runs the method before an instance is inserted, ahead of validation. */
export const BeforeCreate: HookDecorator = hook('beforeCreate');

/** Runs the method after an instance is inserted. */
export const AfterCreate: HookDecorator = hook('afterCreate');

/** Runs the method before an instance's changes are written, ahead of validation. */
export const BeforeUpdate: HookDecorator = hook('beforeUpdate');

/** Runs the method after an instance's changes are written. */
export const AfterUpdate: HookDecorator = hook('afterUpdate');

/** Runs the method before an instance is deleted. */
export const BeforeDelete: HookDecorator = hook('beforeDelete');

/** Runs the method after an instance is deleted. */
export const AfterDelete: HookDecorator = hook('afterDelete');

/** Runs the method after an instance is loaded. */
export const AfterLoad: HookDecorator = hook('afterLoad');

/** Runs the method once an instance's write is committed. */
export const AfterCommit: HookDecorator = hook('afterCommit');

/** Runs the method once an instance's write is rolled back. */
export const AfterRollback: HookDecorator = hook('afterRollback');
