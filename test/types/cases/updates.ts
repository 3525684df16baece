import { trusted, type Input, type Update } from 'tacit-odm';
import { id, type Order, type Plain, type Product } from './models.js';

declare function update(update: Update<Order>): void;
declare function updatePlain(update: Update<Plain>): void;

update({ number: 1, 'address.city': 'x', customerId: 'hex', closedAt: null });
update({ $set: { 'lines.0.sku': 'a', 'lines.$.quantity': 1, 'lines.$[].sku': 'a', 'lines.$[line].quantity': 2 } });
update({ $set: { address: { city: 'x' }, stock: { apples: 1 }, 'stock.pears': 2, 'extra.a.b': [1] } });
update({ $setOnInsert: { _id: id, number: 1 }, $unset: { note: true, 'stock.apples': '', 'address.zip': 1 } });
update({ $inc: { number: 1, big: 1n, 'lines.$.quantity': -1, 'stock.apples': 1, 'extra.n': 1 }, $mul: { number: 2 } });
update({ $min: { closedAt: new Date() }, $max: { number: 1 }, $currentDate: { closedAt: true } });
update({ $bit: { number: { or: 1 } }, $rename: { note: 'extra.note' }, $pop: { tags: -1 } });
update({ $push: { tags: 'a', lines: { $each: [{ sku: 'a' }], $sort: { quantity: -1 }, $slice: 5 }, grid: [1] } });
update({
  $push: { tags: trusted({ $each: ['a'], $slice: -5 }) },
  $addToSet: { lines: trusted({ $each: [{ sku: 'a' }] }) },
});
update({ $addToSet: { watcherIds: 'hex', tags: { $each: ['a'] } }, $pullAll: { tags: ['a'] } });
update({ $pull: { tags: trusted({ $in: ['a'] }), lines: { quantity: trusted({ $lt: 1 }) }, watcherIds: 'hex' } });
update(trusted([{ $set: { number: { $add: ['$number', 1] } } }]));

// @ts-expect-error a typo
update({ nmber: 1 });
// @ts-expect-error a typo under an operator
update({ $set: { 'lines.$.skew': 'a' } });
// @ts-expect-error the wrong type
update({ $set: { number: 'one' } });
// @ts-expect-error the wrong type at a positional path
update({ $set: { 'lines.$[line].quantity': 'one' } });
// @ts-expect-error no element is named
update({ $set: { 'lines.sku': 'a' } });
// @ts-expect-error the id
update({ $set: { _id: id } });
// @ts-expect-error a relation
update({ $set: { customer: null } });
// @ts-expect-error an unknown operator
update({ $add: { number: 1 } });
// @ts-expect-error not a number
update({ $inc: { note: 1 } });
// @ts-expect-error a model with no number
updatePlain({ $inc: { text: 1 } });
// @ts-expect-error a required field
update({ $unset: { number: true } });
// @ts-expect-error not an array
update({ $push: { note: 'a' } });
// @ts-expect-error the wrong element
update({ $push: { tags: 1 } });
// @ts-expect-error
update({ $push: { tags: trusted({ $each: [1] }) } });
// @ts-expect-error not a date
update({ $currentDate: { number: true } });
// @ts-expect-error operators without trusted()
update({ $pull: { tags: { $in: ['a'] } } });
// @ts-expect-error a pipeline without trusted()
update([{ $set: { number: 1 } }]);

export const inputs: Input<Order>[] = [
  {},
  { _id: 'hex', token: 'uuid', watcherIds: ['hex', id], lines: [{ sku: 'a' }], address: { city: 'x' } },
  {
    stock: { apples: 1 },
    depots: new Map([['north', { city: 'x' }]]),
    thread: { replies: [{ replies: [{ text: 'x' }] }] },
  },
  // @ts-expect-error a typo in an embedded object
  { lines: [{ skew: 'a' }] },
  // @ts-expect-error the wrong type in a map
  { stock: { apples: 'one' } },
  // @ts-expect-error a method
  { total: () => 1 },
  // @ts-expect-error a relation
  { customer: undefined },
];
export const withOwnId: Input<Product> = { _id: 'sku' };
export const withNoId: Input<Plain> = { _id: id, text: 'x' };
