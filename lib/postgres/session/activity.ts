import type { Name } from '../sql/name'

/** What one connection is busy with. */
export interface Activity {
  /** What it is doing, such as "filling public.sales". */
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
}
