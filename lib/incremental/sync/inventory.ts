// What the database holds of incremental views, and what of that no view needs.
import { type Part, readParts, readPartsNamed } from '../../postgres/catalog/parts'
import type { Session } from '../../postgres/session/session'
import type { Name } from '../../postgres/sql/name'
import { managedViews } from '../../sync/compare/fingerprint'
import { type LiveCapture, readCaptures, readSchemasWithParts } from '../catalog/captures'
import { readSignature } from '../catalog/signature'
import { type Recipe, RECIPE_VERSION } from '../refresh/recipe'
import { claimantOf, type Inventory } from './assign-parts'

/** In the schemas that this data source has, or had, views in. */
export async function readInventory(session: Session, recorded: Iterable<Name>): Promise<Inventory> {
  const own = new Set([
    session.defaultSchema,
    ...[...managedViews(session), ...recorded].map(({ schema }) => schema),
  ])
  const schemas = (await readSchemasWithParts(session.readPlain)).filter((schema) => own.has(schema))
  if (schemas.length === 0) return { parts: [], captures: [] }
  const parts = (await readPartsNamed(session.read)).filter(({ schema }) => schemas.includes(schema))
  return { parts, captures: await readCaptures(session.read, schemas) }
}

/** Those whose view was dropped. */
export function strayParts({ parts }: Pick<Inventory, 'parts'>): Part[] {
  return parts.filter(({ view, mayAct }) => view === null && mayAct)
}

export function strayCaptures(inventory: Inventory): LiveCapture[] {
  return inventory.captures.filter(
    (capture) => capture.mayAct && claimantOf(capture, inventory) === undefined,
  )
}

/** Whether a sync has nothing to do for these incremental views, and nothing to remove. It only reads. */
export async function areStoresSettled(
  session: Session,
  views: readonly Name[],
  recorded: Iterable<Name>,
): Promise<boolean> {
  const inventory = await readInventory(session, recorded)
  if (strayParts(inventory).length + strayCaptures(inventory).length > 0) return false
  if (inventory.captures.some(({ isUsable }) => isUsable === false)) return false
  const stores = await readParts(session.read, views)
  for (const { state, owner, isOwned } of stores.values()) {
    const recipe = state?.recipe as Recipe | undefined
    if (!isOwned || recipe?.version !== RECIPE_VERSION || recipe.doubt) return false
    if (inventory.captures.some((log) => recipe.logs.includes(log.key) && log.owner !== owner)) return false
    if ((await readSignature(session.read, recipe.basis)).facts !== recipe.signature.facts) return false
  }
  return stores.size === views.length
}
