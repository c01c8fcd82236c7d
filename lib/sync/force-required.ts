import { PgViewsError, throwTogether } from '../errors/error'
import type { ViewResult } from './results'

export function needsForce({ status }: ViewResult): boolean {
  return status === 'FORCE_REQUIRED'
}

/** Throws if a sync with these results has stopped for want of `force`. */
export function requireForce(results: readonly ViewResult[]): void {
  const faults = results.filter(needsForce).map(
    ({ view, name, reason }) =>
      new PgViewsError('FORCE_REQUIRED', {
        view: view!.name,
        problem: `${view!.name} (${name}) has to be dropped and recreated: ${reason}.`,
        nextStep: 'Nothing was changed. Sync with force (--force) once its readers are ready for that.',
      }),
  )
  throwTogether(faults)
}
