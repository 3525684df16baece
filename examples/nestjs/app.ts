import type { Server, ServerResponse } from 'node:http';
import {
  type ArgumentsHost,
  Catch,
  ForbiddenException,
  HttpException,
  type INestApplication,
  Inject,
  Injectable,
  type MiddlewareConsumer,
  Module,
  type NestMiddleware,
  type NestModule,
} from '@nestjs/common';
import { APP_FILTER, BaseExceptionFilter, NestFactory } from '@nestjs/core';
import type { NextFunction, Request } from 'express';
import { Database, type ErrorCode, TacitError } from 'tacit-odm';
import { TacitModule, type TacitModuleOptions } from 'tacit-odm/nestjs';
import { Account } from '../bank/account.js';
import { BankController } from './bank-controller.js';
import { Bank } from './bank.js';

const TENANTS = Symbol('tenants');
const STATUS: Partial<Record<ErrorCode, number>> = { INVALID_FILTER: 400, NOT_FOUND: 404 };

/** Middleware and not an interceptor, so that guards run in the tenant too. */
@Injectable()
class TenantMiddleware implements NestMiddleware {
  constructor(
    @Inject(Database) private readonly db: Database,
    @Inject(TENANTS) private readonly tenants: ReadonlyMap<string, string>,
  ) {}

  use(request: Request, _response: unknown, next: NextFunction): Promise<void> {
    const database = this.tenants.get(request.get('x-tenant') ?? '');
    if (database === undefined) throw new ForbiddenException({ error: 'UNKNOWN_TENANT' });
    return this.db.within({ database }, () => next());
  }
}

@Catch()
class ErrorFilter extends BaseExceptionFilter {
  override catch(error: unknown, host: ArgumentsHost): void {
    if (host.switchToHttp().getResponse<ServerResponse>().destroyed) return;
    const status = error instanceof TacitError && STATUS[error.code];
    super.catch(status ? new HttpException({ error: error.code }, status) : error, host);
  }
}

@Module({
  imports: [TacitModule.forFeature([Account])],
  controllers: [BankController],
  providers: [Bank, { provide: APP_FILTER, useClass: ErrorFilter }],
})
class AppModule implements NestModule {
  configure(consumer: MiddlewareConsumer): void {
    consumer.apply(TenantMiddleware).forRoutes(BankController);
  }
}

/** `tenants` maps the names that clients may send to databases. */
export function createApp(
  options: TacitModuleOptions,
  tenants: ReadonlyMap<string, string>,
): Promise<INestApplication<Server>> {
  const providers = [{ provide: TENANTS, useValue: tenants }];
  return NestFactory.create(
    { module: AppModule, imports: [TacitModule.forRoot({ strictUpdates: true, ...options })], providers },
    { logger: ['error'] },
  );
}
