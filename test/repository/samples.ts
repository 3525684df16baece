import { Decimal128, ObjectId, UUID } from 'mongodb';
import { Embedded, Entity, Field, mapOf, Model, Version } from 'tacit-odm';

@Embedded()
export class Line {
  @Field(Number) quantity = 1;
  @Field(ObjectId, { optional: true }) productId?: ObjectId;
  @Field(mapOf([Decimal128]), { optional: true }) prices?: Map<string, Decimal128[]>;
  @Field(UUID, { optional: true }) serial?: UUID;
}

abstract class Fields extends Model {
  @Field(Number, { optional: true }) n?: number;
  @Field(Boolean, { optional: true }) flag?: boolean;
  @Field(Date, { optional: true }) day?: Date;
  @Field(Date, { optional: true }) moment?: Date;
  @Field(ObjectId, { optional: true }) ownerId?: ObjectId;
  @Field(String, { optional: true }) text?: string;
  @Field(mapOf(String), { optional: true }) words?: Map<string, string>;
  @Field(Object, { optional: true }) free?: any;
  @Field([() => Line], { optional: true }) lines?: Line[];
}

@Entity('samples')
export class Sample extends Fields {}

// A version turns a replacement into a pipeline, where a "$" would start a path.
@Entity('samples')
export class Versioned extends Fields {
  @Version() version!: number;
}

export const hex = 'abcdef0123456789abcdef01';
