// Why a view cannot be refreshed at all.
import type { PlacedView } from '../declare/declared-view'
import { viewError } from '../declare/view-errors'
import type { PgViewsError } from '../errors/error'

const FAULTS = {
  UNKNOWN_VIEW: ['is not in the database', 'Run a sync first.'],
  NOT_MATERIALIZED: [
    'is a plain view, with nothing to refresh',
    'Name a materialized view, or reach one with withSources or withDependents (--with-sources, --with-dependents).',
  ],
  PERMISSION_DENIED: [
    'has an owner without the TEMP right on the database, which a concurrent refresh needs',
    'Grant that, or refresh with swap.',
  ],
  NO_UNIQUE_INDEX: [
    'has no unique index on plain columns and all rows, which a concurrent refresh needs',
    'Declare concurrentIndex and sync, or refresh with swap.',
  ],
} as const

export function refreshFault(code: keyof typeof FAULTS, view: PlacedView): PgViewsError {
  const [problem, nextStep] = FAULTS[code]
  const isMigrations = code === 'UNKNOWN_VIEW' && view.source === undefined
  return viewError(code, view, problem, isMigrations ? 'Run the migration that creates it.' : nextStep)
}
