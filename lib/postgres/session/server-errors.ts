import type { DatabaseError } from 'pg'
import { type ErrorCode, type Fault, messageOf, PgViewsError } from '../../errors/error'
import type { Blocker } from '../catalog/blockers'
import { SqlTextError } from '../sql/parser'

export const DENIED: [ErrorCode, string] = [
  'PERMISSION_DENIED',
  'Grant that right, or connect as a role that has it.',
]

function isServerError(error: unknown): error is DatabaseError & { code: string } {
  return error instanceof Error && 'severity' in error && 'code' in error
}

export function sqlState(error: unknown): string | undefined {
  return isServerError(error) ? error.code : undefined
}

export function isLockFailure(error: unknown): boolean {
  return ['55P03', '40P01'].includes(sqlState(error)!)
}

export function isDenied(error: unknown): boolean {
  return sqlState(error) === '42501'
}

/** Whether a statement has used a value that its own transaction added to an enum. */
export function isUncommittedEnumValue(error: unknown): boolean {
  return sqlState(error) === '55P04'
}

/** Whether the statement is to blame, and not the connection, a lock, a cancel or the server's resources. */
export function isStatementFault(error: unknown): error is DatabaseError & { code: string } {
  return (
    isServerError(error) &&
    !isLockFailure(error) &&
    !['08', '25', '40', '53', '57', '58'].includes(error.code.slice(0, 2))
  )
}

/** For `catch`: gives nothing if the statement is to blame, and throws any other error again. */
export function ignoreStatementFault(error: unknown): undefined {
  if (!isStatementFault(error)) throw error
}

function describeBlocker({ pid, user, application, state, seconds, relation }: Blocker): string {
  const age = seconds !== null && `transaction open for ${seconds} s`
  const details = [user && `user ${user}`, application, state, age]
  return `${pid === null ? 'a prepared transaction' : `backend ${pid} (${details.filter(Boolean).join(', ')})`} holds ${relation}`
}

export function lockFault(doing: string, blockers: readonly Blocker[], cause?: unknown): Fault {
  const holders = blockers.slice(0, 3).map(describeBlocker).join('; ')
  return {
    problem: `Gave up waiting for a lock while ${doing}: ${holders || 'its holder has since let go'}.`,
    nextStep: 'End that transaction, or try again later or with a longer lockTimeout (--lock-timeout).',
    cause,
  }
}

export function cancelledError(doing: string, cause?: unknown): PgViewsError {
  return new PgViewsError('CANCELLED', {
    problem: `Cancelled while ${doing}${cause ? ` (${messageOf(cause)})` : ''}, and rolled back.`,
    nextStep: 'Run it again; if a statement_timeout ended it, raise that first.',
    cause,
  })
}

/** `idle_in_transaction_session_timeout` and `transaction_timeout` end the connection. */
const TIMED_OUT = ['25P03', '25P04']

function sessionAdvice(error: unknown): [ErrorCode, string] {
  const state = sqlState(error)
  if (!state || TIMED_OUT.includes(state) || ['08', '28', '57'].includes(state.slice(0, 2))) {
    const isTimeout = state ? TIMED_OUT.includes(state) : messageOf(error) === 'Query read timeout'
    const cure = isTimeout ? 'Raise that timeout' : 'Check that the server is reachable'
    return ['CONNECTION_FAILED', `${cure}, then run it again.`]
  }
  if (state === '53200' && (error as DatabaseError).hint?.includes('max_locks_per_transaction')) {
    return ['TOO_MANY_LOCKS', 'One transaction cannot lock this many views: raise max_locks_per_transaction.']
  }
  if (isDenied(error) && messageOf(error).includes('pgviews_metadata'))
    return [
      'PERMISSION_DENIED',
      'A role that deploys needs: GRANT SELECT, INSERT, UPDATE, DELETE ON pgviews_metadata TO that role.',
    ]
  if (isDenied(error)) return DENIED
  if (state === '25006')
    return ['DATABASE_ERROR', 'Connect to the primary, with writes allowed: even a plan creates trial views.']
  return ['DATABASE_ERROR', 'Remove the cause, then run it again.']
}

const fromConnection = new WeakSet<object>()

/** Notes that a failure of this work is the server's or the connection's, and no fault of this process. */
export function onConnection<T>(work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    if (error instanceof Error) fromConnection.add(error)
    throw error
  })
}

/** What to throw for an error that no step has explained. A fault in this process stays what it is. */
export function sessionFailure(doing: string, cause: unknown): unknown {
  if (cause instanceof SqlTextError) {
    const problem = `Failed while ${doing}: a view's query cannot be used, because ${cause.message}.`
    return new PgViewsError('INVALID_SQL', { problem, nextStep: 'Change that query.', cause })
  }
  const isDriver =
    cause instanceof Error && (isServerError(cause) || fromConnection.has(cause) || 'driverError' in cause)
  if (!isDriver || cause instanceof PgViewsError || cause instanceof TypeError) return cause
  if (sqlState(cause) === '57014') return cancelledError(doing, cause)
  const [code, nextStep] = sessionAdvice(cause)
  return new PgViewsError(code, { problem: `Failed while ${doing}: ${messageOf(cause)}.`, nextStep, cause })
}
