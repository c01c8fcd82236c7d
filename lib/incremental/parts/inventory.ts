// What the database holds of incremental views, and which of that no view needs any more.
import { type Part, readPartsNamed } from '../../postgres/catalog/parts'
import type { Name } from '../../postgres/sql/name'
import type { ViewSession } from '../../sync/operation/view-session'
import { type LiveCapture, readCaptures, readSchemasWithParts } from '../catalog/captures'
import { savedStateOf } from './state'

export interface Inventory {
  readonly parts: readonly Part[]
  readonly captures: readonly LiveCapture[]
}

/** Reads the schemas that this data source has views in, or by its records had. */
export async function readInventory(session: ViewSession, recorded: Iterable<Name>): Promise<Inventory> {
  const own = [...session.managed.values(), ...recorded].map(({ schema }) => schema)
  const all = await readSchemasWithParts(session.readPlain)
  const schemas = all.filter((schema) => schema === session.defaultSchema || own.includes(schema))
  if (schemas.length === 0) return { parts: [], captures: [] }
  const parts = (await readPartsNamed(session.read)).filter(({ schema }) => schemas.includes(schema))
  return { parts, captures: await readCaptures(session.read, schemas) }
}

/** The key of the view that has this capture. */
export function claimantOf({ schema, name }: Name, { parts }: Inventory): string | undefined {
  const claims = (part: Part): unknown =>
    part.view && part.schema === schema && savedStateOf(part)?.logs.includes(name)
  return parts.find(claims)?.view ?? undefined
}

/** The parts whose view was dropped. */
export function strayParts(parts: readonly Part[]): Part[] {
  return parts.filter(({ view, mayAct }) => view === null && mayAct)
}

export function strayCaptures(inventory: Inventory): LiveCapture[] {
  return inventory.captures.filter(
    (capture) => capture.mayAct && claimantOf(capture, inventory) === undefined,
  )
}
