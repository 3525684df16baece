import { randomBytes } from 'node:crypto';
import { ObjectId } from 'mongodb';
import {
  AfterValidate,
  BeforeCreate,
  BelongsTo,
  CreatedAt,
  Entity,
  Field,
  HasMany,
  Index,
  isModified,
  Model,
  type Ref,
  UpdatedAt,
} from 'tacit-odm';
import { hashPassword } from './passwords.js';

@Entity('users')
export class User extends Model {
  @Field(String, { unique: true, trim: true, lowercase: true, maxLength: 254, match: /^[^\s@]+@[^\s@]+$/ })
  email!: string;
  @Field(String, { unique: true, trim: true, match: /^[\w.-]{1,40}$/ }) username!: string;
  @Field(String, { hidden: true, minLength: 8, maxLength: 200 }) password!: string;
  @Field(String, { nullable: true, maxLength: 1000 }) bio: string | null = null;
  @Field(String, { nullable: true, maxLength: 2000 }) image: string | null = null;
  @HasMany(() => Follow, 'followeeId') followers?: Ref<Follow[]>;

  @AfterValidate()
  async hash(): Promise<void> {
    if (isModified(this, 'password')) this.password = await hashPassword(this.password);
  }
}

@Entity('follows')
@Index({ followerId: 1, followeeId: 1 }, { unique: true })
export class Follow extends Model {
  @Field(ObjectId) followerId!: ObjectId;
  @Field(ObjectId) followeeId!: ObjectId;
  @BelongsTo(() => User, 'followerId', { onDelete: 'cascade' }) follower?: Ref<User>;
  @BelongsTo(() => User, 'followeeId', { onDelete: 'cascade' }) followee?: Ref<User>;
}

@Entity('articles')
export class Article extends Model {
  @Field(String, { unique: true }) slug!: string;
  @Field(String, { trim: true, minLength: 1, maxLength: 200 }) title!: string;
  @Field(String, { trim: true, maxLength: 1000 }) description!: string;
  @Field(String, { minLength: 1 }) body!: string;
  @Field([String], { index: true, trim: true, lowercase: true, match: /^.{1,40}$/, maxLength: 20 })
  tagList: string[] = [];
  @Field(Number, { min: 0 }) favoritesCount = 0;
  @Field(ObjectId) authorId!: ObjectId;
  @CreatedAt({ index: -1 }) createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
  @BelongsTo(() => User, 'authorId', { onDelete: 'restrict' }) author?: Ref<User>;
  @HasMany(() => Favorite, 'articleId') favorites?: Ref<Favorite[]>;

  @BeforeCreate()
  makeSlug(): void {
    const words = this.title.toLowerCase().match(/[a-z0-9]+/g) ?? [];
    this.slug = [...words, randomBytes(4).toString('hex')].join('-');
  }
}

@Entity('favorites')
@Index({ articleId: 1, userId: 1 }, { unique: true })
export class Favorite extends Model {
  @Field(ObjectId) articleId!: ObjectId;
  @Field(ObjectId) userId!: ObjectId;
  @BelongsTo(() => Article, 'articleId', { onDelete: 'cascade' }) article?: Ref<Article>;
  // A cascade would leave the article's favoritesCount too high.
  @BelongsTo(() => User, 'userId', { onDelete: 'restrict' }) user?: Ref<User>;
}

@Entity('comments')
export class Comment extends Model {
  @Field(String, { trim: true, minLength: 1, maxLength: 10_000 }) body!: string;
  @Field(ObjectId) articleId!: ObjectId;
  @Field(ObjectId) authorId!: ObjectId;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
  @BelongsTo(() => Article, 'articleId', { onDelete: 'cascade' }) article?: Ref<Article>;
  @BelongsTo(() => User, 'authorId', { onDelete: 'cascade' }) author?: Ref<User>;
}

export const models = [User, Follow, Article, Favorite, Comment];
