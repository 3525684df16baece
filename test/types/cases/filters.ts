import { trusted, type Filter, type Query, type Scope } from 'tacit-odm';
import { id, orders, plains, type Order } from './models.js';

orders.where('number', 1).where('status', 'open').where('paid', true).where('big', 1n);
orders.where('_id', id).where('_id', 'hex').where('token', 'uuid').where('watcherIds', 'hex');
orders.where('_id', 'in', ['hex', id]).where('status', 'not in', ['paid'] as const);
orders.where('closedAt', '<', new Date()).where('closedAt', null).where('note', '!=', null);
orders.where('address.city', 'x').where('billing.city', null).where('address', { city: 'x' });
orders.where('tags', 'a').where('tags', ['a']).where('tags.0', 'a').where('grid.0.1', 5);
orders.where('lines.sku', 'a').where('lines.0.quantity', '>=', 1);
orders.where('stock.apples', 1).where('depots.north.city', 'x').where('extra.a.b', 1).where('anything.a', 'x');
orders.where('thread.replies.text', 'x').where('thread.replies.replies.quoted.replies.text', 'x');
orders.where({ number: 1, 'lines.0.sku': 'a', 'stock.apples': 1, 'depots.north.city': 'x' }).orWhere({});
orders.orWhere('number', 1).orWhere('number', '>', 1);
plains.where('_id', id).where({ _id: 'hex', text: 'x' });

// @ts-expect-error a typo
orders.where('nmber', 1);
// @ts-expect-error a typo in a dotted path
orders.where('lines.skew', 'a');
// @ts-expect-error a typo in a class that contains itself
orders.where('thread.replies.txt', 'a');
// @ts-expect-error a typo in an object
orders.where({ nmber: 1 });
// @ts-expect-error a method
orders.where('total', 1);
// @ts-expect-error a method of an embedded class
orders.where('address.format', 'x');
// @ts-expect-error a relation
orders.where('customer', null);
// @ts-expect-error a path through a relation
orders.where('customer.name', 'x');
// @ts-expect-error a path into a date
orders.where('closedAt.getTime', 1);
// @ts-expect-error the wrong type
orders.where('number', 'one');
// @ts-expect-error the wrong type in an object
orders.where({ 'lines.0.quantity': 'one' });
// @ts-expect-error the wrong type in a map
orders.where({ 'stock.apples': 'one' });
// @ts-expect-error the wrong type in a map's embedded value
orders.where('depots.north.city', 1);
// @ts-expect-error not in the enum
orders.where('status', 'lost');
// @ts-expect-error undefined
orders.where('note', undefined);
// @ts-expect-error a required field is never null
orders.where('number', null);
// @ts-expect-error a list without 'in'
orders.where('number', [1]);
// @ts-expect-error 'in' without a list
orders.where('number', 'in', 1);
// @ts-expect-error an unknown operator
orders.where('number', '<>', 1);
// @ts-expect-error operators without trusted()
orders.where({ number: { $gt: 1 } });
// @ts-expect-error $or without trusted()
orders.where({ $or: [{ number: 1 }] });
// @ts-expect-error a positional operator
orders.where('lines.$.sku', 'a');

orders.where('number', trusted({ $gt: 1, $not: { $in: [5] } }));
orders.where({ _id: trusted({ $in: ['hex'] }), note: trusted({ $regex: /a/, $exists: true }) });
orders.where({ status: trusted({ $in: ['open'] }), tags: trusted({ $all: ['a'], $size: 1 }) });
orders.where('lines', trusted({ $elemMatch: { sku: 'a', quantity: { $gt: 1 } } }));
orders.where('tags', trusted({ $elemMatch: { $gte: 'a' } }));
orders.where(trusted({ $or: [{ number: { $gt: 1 } }, { note: /a/ }, { status: 'open' }], $text: { $search: 'a' } }));
orders.where(trusted({ $expr: { $gt: ['$number', 1] }, number: trusted({ $lt: 5 }) }));
const positive = trusted({ $gt: 0 });
const either = trusted({ $or: [{ number: 1 }] });
orders.where('number', positive).where(either);
export const annotated: Filter<Order> = trusted({ number: { $gt: 1 } });

// @ts-expect-error the wrong operand
orders.where('number', trusted({ $gt: 'one' }));
// @ts-expect-error an unknown operator beside a known one
orders.where({ number: trusted({ $gt: 1, $lesser: 2 }) });
// @ts-expect-error a pattern for a number
orders.where({ number: trusted({ $regex: 'a' }) });
// @ts-expect-error a typo inside $or
orders.where(trusted({ $or: [{ nmber: 1 }] }));
// @ts-expect-error a typo inside $elemMatch
orders.where('lines', trusted({ $elemMatch: { skew: 'a' } }));

orders.orderBy('number').orderBy('address.city', 'desc').orderBy({ status: 1, $textScore: 'desc' });
// @ts-expect-error a typo
orders.orderBy('nmber');
// @ts-expect-error not a direction
orders.orderBy('number', 'up');
// @ts-expect-error not an option
orders.options({ limit: 1 });

const open: Scope<Order> = (query) => query.where('status', 'open');
export const scoped: Query<Order> = orders.apply(open).include('customer');
// @ts-expect-error a scope of another model
plains.apply(open);
