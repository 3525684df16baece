import { DB, Transactional } from 'tacit-odm';
import { type Line, Order, Product, Stock, Wallet } from './models.js';

/** The shop cannot take this order. */
export class Refusal extends Error {}

export interface Receipt {
  email: string;
  cents: number;
}

/** Browsing can live with a price that a failover might take back, so it reads at `local`. */
export class Catalogue {
  readonly #products = Product.within({ readConcern: 'local' });

  list(): Promise<Product[]> {
    return this.#products.query().orderBy('sku').all();
  }

  /** Inside a transaction, the repository's read concern yields to the transaction's. */
  async total(lines: readonly Line[]): Promise<number> {
    let cents = 0;
    for (const { sku, quantity } of lines) {
      cents += quantity * (await this.#products.where('sku', sku).firstOrFail()).cents;
    }
    return cents;
  }
}

/** A count that customers are shown must not be one that is later undone, so it reads at `majority`. */
export class Inventory {
  readonly #stock = Stock.within({ readConcern: 'majority' });

  async counts(): Promise<Record<string, number>> {
    const all = await this.#stock.query().orderBy('sku').all();
    return Object.fromEntries(all.map(({ sku, count }) => [sku, count]));
  }

  @Transactional({ propagation: 'mandatory' })
  async reserve(lines: readonly Line[]): Promise<void> {
    for (const { sku, quantity } of lines) {
      const stock = await this.#stock.where('sku', sku).firstOrFail();
      if (stock.count < quantity) throw new Refusal(`${sku} is sold out`);
      stock.count -= quantity;
      await stock.save();
    }
  }
}

export class Orders {
  /** Orders placed by this process, by database. */
  readonly placed = new Map<string, number>();

  @Transactional({ propagation: 'mandatory' })
  async place(email: string, lines: Line[], cents: number): Promise<Order> {
    const order = await Order.create({ email, lines, cents });
    // A receipt must survive a crash, so it is stored with the order. A statistic need not.
    await DB.outbox.publish('receipt', { email, cents } satisfies Receipt);
    DB.afterCommit(() => this.placed.set(DB.name, (this.placed.get(DB.name) ?? 0) + 1));
    return order;
  }
}

export class Payments {
  @Transactional({ propagation: 'mandatory' })
  async charge(email: string, cents: number): Promise<void> {
    const wallet = await Wallet.where('email', email).firstOrFail();
    if (wallet.cents < cents) throw new Refusal(`${email} has ${wallet.cents} of ${cents} cents`);
    wallet.cents -= cents;
    await wallet.save();
  }
}

/** No service is handed a session or a tenant. Each takes both from where it is called. */
export class Shop {
  readonly catalogue = new Catalogue();
  readonly inventory = new Inventory();
  readonly orders = new Orders();
  readonly payments = new Payments();

  @Transactional({ readConcern: 'snapshot', writeConcern: { w: 'majority' } })
  async checkout(email: string, lines: Line[]): Promise<Order> {
    const cents = await this.catalogue.total(lines);
    await this.inventory.reserve(lines);
    const order = await this.orders.place(email, lines, cents);
    await this.payments.charge(email, cents);
    return order;
  }
}
