import type { DataSource } from 'typeorm'
import type { Name } from '../sql/name'

/** What one connection is busy with. */
export interface Activity {
  /** Such as "filling public.sales". */
  doing: string
  since: number
  /** The relations whose holders are in the way, if this fails for a lock. */
  awaited: readonly Name[]
  pid?: number
}

/** Lets the command line show progress, and cancel. */
export interface Monitor {
  readonly activities: Set<Activity>
  cancelled: boolean
  /** A migration of this data source keeps all syncs and refreshes out. */
  isMigrating?: boolean
}

const monitors = new WeakMap<DataSource, Monitor>()

export function monitorOf(dataSource: DataSource): Monitor {
  if (!monitors.has(dataSource)) monitors.set(dataSource, { activities: new Set(), cancelled: false })
  return monitors.get(dataSource)!
}
