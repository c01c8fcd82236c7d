import type { DatabaseError } from 'pg'
import { viewError } from '../../declare/view-errors'
import { abridged, type ErrorCode } from '../../errors/error'
import { DENIED, isStatementFault } from '../../postgres/session/server-errors'
import { oddSpaceHint } from '../../postgres/sql/hints'
import type { Step } from '../plan/step'
import { wouldLose } from '../plan/view-node'

function said({ message, detail }: DatabaseError): string {
  return abridged(message) + (detail ? ` (${detail.split('\n').map(abridged).join('; ')})` : '')
}

function advice({ doing, node }: Step, error: DatabaseError): [ErrorCode, string] {
  if (error.code === '42501') return DENIED
  if (error.code === '2BP01') return ['WOULD_LOSE_OBJECT', 'Change or drop what depends on it first.']
  if (error.code === '42P07') return ['NAME_TAKEN', 'Rename or drop what has that name.']
  const hint = !doing && oddSpaceHint(node.query?.sql)
  if (hint) return ['INVALID_SQL', hint]
  if (!doing && error.code === '42P01') {
    return [
      'INVALID_SQL',
      'Correct the name, run the migration that creates it, or list its view in entities. If you have deleted it, change this view too. If a string names it, list it in dependencies.',
    ]
  }
  const own = node.declared ? 'its declaration' : 'it'
  if (!doing) return ['INVALID_SQL', error.hint ?? `Correct ${own}, or run the migrations that it needs.`]
  if (error.message.includes('Refresh it with pgviews-typeorm'))
    return ['BUILD_FAILED', 'Refresh with withSources.']
  if (['42P01', '42883', '42704'].includes(error.code!) && error.where) {
    return [
      'BUILD_FAILED',
      'From PostgreSQL 17 on, a materialized view is filled with a restricted search_path: ' +
        'qualify the names in the functions that it calls, or give those a SET search_path clause.',
    ]
  }
  return ['BUILD_FAILED', error.hint ?? 'Correct the query or the data, then try again.']
}

/** What to throw for a step that failed. Errors that are not the step's fault stay as they are. */
export function stepFailure(step: Step, error: unknown): unknown {
  if (!isStatementFault(error)) return error
  const { node, doing, restores } = step
  if (restores)
    return wouldLose(node, restores, `it cannot be made again: ${said(error)}`, {
      cause: error,
      column: error.column,
    })
  const [code, nextStep] = advice(step, error)
  const problem = `: ${doing ? `${doing} it failed` : 'PostgreSQL says'}: ${said(error)}`
  const excerpt = error.position ? step.excerpt?.(Number(error.position) - 1) : undefined
  return viewError(code, node, problem, nextStep, { excerpt, cause: error })
}
