import { Entity, Field, Model } from 'tacit-odm';

@Entity('accounts')
export class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance = 0;
}
