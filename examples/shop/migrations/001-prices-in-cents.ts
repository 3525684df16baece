import type { Database } from 'tacit-odm';

export async function up(db: Database): Promise<void> {
  const cents = { $toInt: { $round: [{ $multiply: ['$price', 100] }] } };
  await db.collection('products').updateMany({ price: { $exists: true } }, [{ $set: { cents } }, { $unset: 'price' }]);
}

export async function down(db: Database): Promise<void> {
  const price = { $divide: ['$cents', 100] };
  await db.collection('products').updateMany({ cents: { $exists: true } }, [{ $set: { price } }, { $unset: 'cents' }]);
}
