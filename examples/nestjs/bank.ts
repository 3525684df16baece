import { Injectable } from '@nestjs/common';
import { type Repository, Transactional } from 'tacit-odm';
import { InjectRepository } from 'tacit-odm/nestjs';
import { Account } from '../bank/account.js';

@Injectable()
export class Bank {
  constructor(@InjectRepository(Account) private readonly accounts: Repository<Account>) {}

  async balances(): Promise<number[]> {
    const all = await this.accounts.query().orderBy('number').all();
    return all.map(({ balance }) => balance);
  }

  @Transactional()
  async transfer(from: number, to: number, amount: number): Promise<void> {
    await this.add(from, -amount);
    await this.add(to, amount);
  }

  private async add(number: number, amount: number): Promise<void> {
    const account = await this.accounts.where('number', number).firstOrFail();
    account.balance += amount;
    await account.save();
  }
}
