// Why a view cannot be refreshed at all.
import type { PlacedView } from '../declare/declared-view'
import { viewError } from '../declare/view-errors'
import type { PgViewsError } from '../errors/error'

export function refreshFault(
  code: 'UNKNOWN_VIEW' | 'NOT_MATERIALIZED' | 'NO_UNIQUE_INDEX' | 'PERMISSION_DENIED',
  view: PlacedView,
): PgViewsError {
  const [problem, nextStep] = {
    UNKNOWN_VIEW: [
      'is not in the database',
      view.source === undefined ? 'Run the migration that creates it.' : 'Run a sync first.',
    ],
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
  }[code]
  return viewError(code, view, `${problem}`, nextStep!)
}
