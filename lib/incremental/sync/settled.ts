import { readParts } from '../../postgres/catalog/parts'
import type { Name } from '../../postgres/sql/name'
import type { ViewSession } from '../../sync/operation/view-session'
import { readSignature } from '../catalog/signature'
import { readInventory, strayCaptures, strayParts } from '../parts/inventory'
import { savedStateOf } from '../parts/state'
import { ANALYSIS, usableRecipe } from '../refresh/recipe'

/** Whether a sync has nothing to do for these incremental views, and no stray part to remove. It only reads. */
export async function areSettled(
  session: ViewSession,
  views: readonly Name[],
  recorded: Iterable<Name>,
): Promise<boolean> {
  const inventory = await readInventory(session, recorded)
  if (strayParts(inventory.parts).length + strayCaptures(inventory).length > 0) return false
  if (inventory.captures.some(({ isUsable }) => isUsable === false)) return false
  const found = await readParts(session.read, views)
  for (const parts of found.values()) {
    const state = savedStateOf(parts)
    const recipe = usableRecipe(state)
    if (!parts.isOwned || !recipe || recipe.doubt) return false
    if (inventory.captures.some((log) => recipe.logs.includes(log.key) && log.owner !== parts.owner))
      return false
    if (recipe.analysis !== ANALYSIS) {
      const { doubtAbout, inspect } = await import('../refresh/write-recipe')
      if (doubtAbout(await inspect(session.read, parts, state!, parts.owner))) return false
    }
    if ((await readSignature(session.read, recipe.basis)).facts !== recipe.signature.facts) return false
  }
  return found.size === views.length
}
