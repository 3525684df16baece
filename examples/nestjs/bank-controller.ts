import type { ServerResponse } from 'node:http';
import { BadRequestException, Body, Controller, createParamDecorator, Get, Inject, Post } from '@nestjs/common';
import { Database } from 'tacit-odm';
import { Bank } from './bank.js';

/** Aborts when the client hangs up. The request's own `close` will not do: it comes once the body has been read. */
const HangUp = createParamDecorator((_data, context): AbortSignal => {
  const response = context.switchToHttp().getResponse<ServerResponse>();
  const controller = new AbortController();
  if (response.destroyed) controller.abort();
  else response.once('close', () => controller.abort());
  return controller.signal;
});

// With emitDecoratorMetadata, which the Nest CLI sets and tsx lacks, the types alone would do for `@Inject`.
@Controller()
export class BankController {
  constructor(
    @Inject(Database) private readonly db: Database,
    @Inject(Bank) private readonly bank: Bank,
  ) {}

  @Get('balances')
  balances(): Promise<number[]> {
    return this.bank.balances();
  }

  @Post('transfers')
  async transfer(
    @Body('from') from: number,
    @Body('to') to: number,
    @Body('amount') amount: number,
    @HangUp() signal: AbortSignal,
  ): Promise<{ moved: number }> {
    if (!Number.isSafeInteger(amount) || amount <= 0) throw new BadRequestException({ error: 'BAD_AMOUNT' });
    // The service joins this transaction, and Nest responds once it has committed.
    await this.db.transaction(() => this.bank.transfer(from, to, amount), { signal });
    return { moved: amount };
  }
}
