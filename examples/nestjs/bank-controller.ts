import { BadRequestException, Body, Controller, Get, Inject, Post } from '@nestjs/common';
import { Database } from 'tacit-odm';
import { Bank } from './bank.js';
import { HangUp } from './hang-up.js';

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
