import type { PlacedView } from '../../declare/declared-view'
import type { PgViewsError } from '../../errors/error'
import { type Access, readAccess } from '../../postgres/catalog/access'
import { readMissing } from '../../postgres/catalog/names'
import type { ViewSession } from '../operation/view-session'
import { grantFaults, misgranted } from '../plan/grants'

/** What the declared grants of some views meet in the database. */
export interface GrantState {
  /** The owner and grants of each view that exists, by key. */
  readonly access: ReadonlyMap<string, Access>
  readonly faults: readonly PgViewsError[]
  /** The views that do not have their declared grants. */
  readonly differing: readonly PlacedView[]
}

/** Compares declared grants with the database. It only reads, and costs nothing where no class has `grants`. */
export async function compareGrants(
  { readQuickly, environment }: ViewSession,
  all: readonly PlacedView[],
): Promise<GrantState> {
  const views = all.filter(({ grants }) => grants.size > 0)
  if (views.length === 0) return { access: new Map(), faults: [], differing: [] }
  const access = await readAccess(readQuickly, views)
  const roles = views.flatMap(({ grants }) => [...grants.keys()].filter((role) => role !== null))
  const missing = await readMissing(readQuickly, 'role', roles)
  return {
    access,
    faults: views.flatMap((view) => grantFaults(view, missing, environment)),
    differing: views.filter(
      (view) => !access.has(view.key) || misgranted(view, access.get(view.key)!, environment).length > 0,
    ),
  }
}
