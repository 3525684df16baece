import { ObjectId } from 'mongodb';
import { BelongsTo, Entity, Field, HasMany, Model, type Ref } from 'tacit-odm';

@Entity('sharks')
export class Shark extends Model {
  @Field(String, { unique: true }) species!: string;
  @Field(Number, { min: 0 }) lengthM!: number;
  @Field(Boolean) tagged = false;
  @Field(ObjectId, { optional: true }) photoId?: ObjectId;
}

@Entity('researchers')
export class Researcher extends Model {
  @Field(String) name!: string;
  @HasMany(() => Sighting, 'researcherId') sightings?: Ref<Sighting[]>;
}

@Entity('sightings')
export class Sighting extends Model {
  @Field(String) place!: string;
  @Field(ObjectId, { index: true }) researcherId!: ObjectId;
  @Field(ObjectId) sharkId!: ObjectId;
  @BelongsTo(() => Shark, 'sharkId') shark?: Ref<Shark>;
}
