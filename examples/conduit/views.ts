import { type Included, load, type Query } from 'tacit-odm';
import { tokenOf } from './auth.js';
import type { Article, Comment, User } from './models.js';

type Profile = Included<User, 'followers'>;
type Json = Record<string, unknown>;

const idsOf = (viewer: User | null): User['_id'][] => (viewer === null ? [] : [viewer._id]);

/** Users, each with the viewer's own follow if there is one. */
export function seenBy(viewer: User | null): (users: Query<User>) => Query<User, Profile> {
  return (users) => users.include('followers', (follows) => follows.where('followerId', 'in', idsOf(viewer)));
}

export function userView(user: User): Json {
  const { email, username, bio, image } = user;
  return { email, username, bio, image, token: tokenOf(user) };
}

export function profileView({ username, bio, image, followers }: Profile): Json {
  return { username, bio, image, following: followers.length > 0 };
}

export async function articleViews(articles: Article[], viewer: User | null): Promise<Json[]> {
  const authored = await load(articles, 'author', seenBy(viewer));
  const loaded = await load(authored, 'favorites', (all) => all.where('userId', 'in', idsOf(viewer)));
  return loaded.map(({ slug, title, description, body, tagList, createdAt, updatedAt, ...article }) => ({
    ...{ slug, title, description, body, createdAt, updatedAt },
    tagList: [...new Set(tagList)].sort(),
    favorited: article.favorites.length > 0,
    favoritesCount: article.favoritesCount,
    author: profileView(article.author),
  }));
}

export async function commentViews(comments: Comment[], viewer: User | null): Promise<Json[]> {
  const loaded = await load(comments, 'author', seenBy(viewer));
  return loaded.map(({ _id, body, createdAt, updatedAt, author }) => ({
    id: _id,
    body,
    createdAt,
    updatedAt,
    author: profileView(author),
  }));
}
