import type { PlacedView } from '../../declare/declared-view'
import { commentOn } from '../../postgres/catalog/fragments'
import { readAbout } from '../../postgres/catalog/reader'
import type { ViewSession } from '../operation/view-session'

/** The views that lack their declared comment, or do not exist. It only reads, and costs nothing where no class has one. */
export async function miscommented(
  { readQuickly }: ViewSession,
  all: readonly PlacedView[],
): Promise<PlacedView[]> {
  const views = all.filter(({ comment }) => comment !== undefined)
  const column = `coalesce(${commentOn()}, '') AS comment`
  const found = await readAbout<{ key: string; comment: string }>(readQuickly, views, column)
  return views.filter(({ key, comment }) => found.get(key)?.comment !== comment)
}
