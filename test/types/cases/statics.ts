import { DB, trusted } from 'tacit-odm';
import { Customer, Order, Plain, Product, id } from './models.js';

Order.where('status', 'open').where('number', '>', 1);
Order.where('_id', 'in', ['hex', id]);
Order.where('number', trusted({ $gt: 1 }));
Order.where(trusted({ $or: [{ number: { $gt: 1 } }, { 'lines.sku': 'a' }] }));
Customer.where('name', 'x');
Product.where('_id', 'sku');
await Order.find({ number: trusted({ $in: [1] }) }, { sort: { number: 'desc' }, projection: { tags: { $slice: 1 } } });
await Order.updateOne({ _id: 'hex' }, { $inc: { number: 1 } }, { upsert: true });
await Order.updateMany({}, trusted([{ $set: { number: 1 } }]));
await Order.create({ customerId: 'hex', lines: [{ sku: 'a' }], stock: { apples: 1 } });
await Order.findById('hex');
await DB.repository(Plain).findById(id);

// @ts-expect-error the wrong type
Order.where('number', 'one');
// @ts-expect-error the wrong operand
Order.where('number', trusted({ $gt: 'one' }));
// @ts-expect-error a typo inside trusted()
await Order.find(trusted({ $or: [{ nmber: 1 }] }));
// @ts-expect-error a method of Model
Order.where('save', 1);
// @ts-expect-error a field of another model
await Customer.find({ number: 1 });
// @ts-expect-error not a number
await Order.updateOne({}, { $inc: { note: 1 } });
// @ts-expect-error the id is a string
await Product.findById(id);
