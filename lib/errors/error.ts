/** Stable: programs branch on these. Each is described in docs/errors.md. */
export type ErrorCode =
  | 'INVALID_DECLARATION'
  | 'INVALID_OPTION'
  | 'INVALID_SQL'
  | 'COLUMN_MISMATCH'
  | 'DEPENDENCY_CYCLE'
  | 'FORCE_REQUIRED'
  | 'NAME_TAKEN'
  | 'WOULD_LOSE_OBJECT'
  | 'WOULD_LOSE_DATA'
  | 'LOCK_TIMEOUT'
  | 'TOO_MANY_LOCKS'
  | 'NO_UNIQUE_INDEX'
  | 'UNKNOWN_VIEW'
  | 'NOT_MATERIALIZED'
  | 'READ_ONLY'
  | 'INVALID_BITS'
  | 'PERMISSION_DENIED'
  | 'BUILD_FAILED'
  | 'CANCELLED'
  | 'METADATA_TOO_NEW'
  | 'INVALID_DATA_SOURCE'
  | 'PARSER_UNAVAILABLE'
  | 'CONNECTION_FAILED'
  | 'DATABASE_ERROR'

export interface Fault {
  /** What is wrong, as a sentence that names the view or column. */
  readonly problem: string
  /** What the user should do about it, as a sentence. */
  readonly nextStep: string
  /** Lines shown after the two sentences, such as a query with a marker. */
  readonly excerpt?: string
  readonly view?: string
  readonly column?: string
  readonly cause?: unknown
}

/** Every error that this package raises. Branch on `code`; the message is for people. */
export class PgViewsError extends Error {
  override readonly name = 'PgViewsError'
  /** What kind of failure this is. Stable across releases. */
  readonly code: ErrorCode
  /** The view concerned, if there is one. */
  readonly view?: string
  /** The column concerned, if there is one. */
  readonly column?: string

  /** @internal The cause alone, with no advice. */
  readonly problem: string

  constructor(code: ErrorCode, fault: Fault) {
    super(
      `${fault.problem} ${fault.nextStep}${fault.excerpt ? `\n${fault.excerpt}` : ''}`,
      fault.cause === undefined ? undefined : { cause: fault.cause },
    )
    this.code = code
    this.view = fault.view
    this.column = fault.column
    this.problem = fault.problem
    Object.defineProperty(this, 'problem', { enumerable: false })
  }
}

/** The same error, with other words for some of its parts. An `excerpt` follows all that it said before. */
export function reworded(error: PgViewsError, changes: Partial<Fault>): PgViewsError {
  const { code, problem, message, view, column, cause } = error
  const nextStep = message.slice(problem.length + 1)
  return new PgViewsError(code, { problem, nextStep, view, column, cause, ...changes })
}

const together = new WeakMap<PgViewsError, readonly PgViewsError[]>()

/** The errors that `throwTogether` joined into this one. */
export function faultsIn(error: PgViewsError): readonly PgViewsError[] {
  return together.get(error) ?? [error]
}

/** Throws the faults as one error, which takes its code and subject from the first. */
export function throwTogether(faults: readonly PgViewsError[]): void {
  const [first, ...others] = faults
  if (!first) return
  if (others.length === 0) throw first
  const count = others.length > 1 ? `are ${others.length} more faults` : 'is 1 more fault'
  const excerpt = `There ${count}:\n${others.map((fault) => `- ${fault.message}`).join('\n')}`
  const error = reworded(first, { excerpt })
  together.set(error, faults)
  throw error
}

/** The same fault, after a sentence that says where it arose. */
export function inContext(context: string, error: PgViewsError, excerpt?: string): PgViewsError {
  return reworded(error, { problem: context, nextStep: error.message, excerpt })
}

const MAX_QUOTED = 500

/** A message of the parser or the server, less the middle of a long one. Those quote a token whole, however long. */
export function abridged(message: string): string {
  return message.length > MAX_QUOTED ? `${message.slice(0, 200)}…${message.slice(-100)}` : message
}

export function messageOf(error: unknown): string {
  // Node.js reports a host that refused on several addresses as one error with no message.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0])
  return error instanceof Error ? error.message : String(error)
}
