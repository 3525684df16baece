import { type Request, Router } from 'express';
import { DB, fill, increment, type Query, wasCreated } from 'tacit-odm';
import { assertAuthor, userOf, viewerOf } from './auth.js';
import { unwrap } from './http.js';
import { Article, Comment, Favorite, Follow, User } from './models.js';
import { articleViews, commentViews } from './views.js';

function edit(article: Article, body: unknown): Article {
  return fill(article, body, { only: ['title', 'description', 'body', 'tagList'] });
}

const articleAt = (slug: string): Promise<Article> => Article.where({ slug }).firstOrFail();

async function one(article: Article, viewer: User | null): Promise<object> {
  const [view] = await articleViews([article], viewer);
  return { article: view };
}

async function list(query: Query<Article>, request: Pick<Request, 'query'>, viewer: User | null): Promise<object> {
  const { limit, offset } = request.query;
  const { items, total } = await query.orderBy('createdAt', 'desc').paginate({ size: limit, offset, maxSize: 100 });
  return { articles: await articleViews(items, viewer), articlesCount: total };
}

export const articles = Router();

articles.get('/tags', async (_request, response) => {
  response.json({ tags: await Article.query().distinct('tagList') });
});

articles.get('/articles', async (request, response) => {
  const { tag, author, favorited } = request.query;
  const idsOf = (username: string): Promise<User['_id'][]> => User.where({ username }).distinct('_id');
  let query = Article.query();
  if (typeof tag === 'string') query = query.where('tagList', tag);
  if (typeof author === 'string') query = query.where('authorId', 'in', await idsOf(author));
  if (typeof favorited === 'string') {
    const favorites = Favorite.where('userId', 'in', await idsOf(favorited));
    query = query.where('_id', 'in', await favorites.distinct('articleId'));
  }
  response.json(await list(query, request, await viewerOf(request)));
});

articles.get('/articles/feed', async (request, response) => {
  const user = await userOf(request);
  const followed = await Follow.where('followerId', user._id).distinct('followeeId');
  response.json(await list(Article.where('authorId', 'in', followed), request, user));
});

articles.post('/articles', async (request, response) => {
  const user = await userOf(request);
  const article = edit(new Article(), unwrap(request, 'article'));
  article.authorId = user._id;
  response.status(201).json(await one(await article.save(), user));
});

articles.get('/articles/:slug', async (request, response) => {
  response.json(await one(await articleAt(request.params.slug), await viewerOf(request)));
});

articles.put('/articles/:slug', async (request, response) => {
  const user = await userOf(request);
  const article = await DB.transaction(async () => {
    const found = await articleAt(request.params.slug);
    assertAuthor(user, found);
    return edit(found, unwrap(request, 'article')).save();
  });
  response.json(await one(article, user));
});

articles.delete('/articles/:slug', async (request, response) => {
  const user = await userOf(request);
  const article = await articleAt(request.params.slug);
  assertAuthor(user, article);
  // The foreign keys take its comments and favourites with it.
  await article.delete();
  response.status(204).end();
});

articles.post('/articles/:slug/favorite', async (request, response) => {
  const user = await userOf(request);
  const article = await DB.transaction(async () => {
    const found = await articleAt(request.params.slug);
    const favorite = await Favorite.findOrCreate({ articleId: found._id, userId: user._id });
    return wasCreated(favorite) ? increment(found, 'favoritesCount', 1, { touch: false }) : found;
  });
  response.json(await one(article, user));
});

articles.delete('/articles/:slug/favorite', async (request, response) => {
  const user = await userOf(request);
  const article = await DB.transaction(async () => {
    const found = await articleAt(request.params.slug);
    const { deletedCount } = await Favorite.deleteOne({ articleId: found._id, userId: user._id });
    return deletedCount > 0 ? increment(found, 'favoritesCount', -1, { touch: false }) : found;
  });
  response.json(await one(article, user));
});

articles.get('/articles/:slug/comments', async (request, response) => {
  const { _id } = await articleAt(request.params.slug);
  const comments = await Comment.where('articleId', _id).orderBy('createdAt').all();
  response.json({ comments: await commentViews(comments, await viewerOf(request)) });
});

articles.post('/articles/:slug/comments', async (request, response) => {
  const user = await userOf(request);
  const comment = fill(new Comment(), unwrap(request, 'comment'), { only: ['body'] });
  comment.articleId = (await articleAt(request.params.slug))._id;
  comment.authorId = user._id;
  const [view] = await commentViews([await comment.save()], user);
  response.json({ comment: view });
});

articles.delete('/articles/:slug/comments/:id', async (request, response) => {
  const user = await userOf(request);
  const { _id } = await articleAt(request.params.slug);
  const comment = await Comment.where('articleId', _id).findOrFail(request.params.id);
  assertAuthor(user, comment);
  await comment.delete();
  response.status(204).end();
});
