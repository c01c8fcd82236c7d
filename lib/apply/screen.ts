import type { Shape } from '../catalog/shapes'
import type { Subject } from '../plan/subject'
import { text } from '../sql/literal'
import { isStatementFault } from './failures'
import type { Session } from './session'
import { trialName } from './trials'

/**
 * Finds subjects whose query is exactly their live one, far more cheaply than a trial view each would.
 * PostgreSQL analyses and prints the body of a function as it does a view, and one function takes all
 * the queries. This only ever says "same": any other subject, and all after an error, get their trial.
 */
export async function screenUnchanged(
  session: Session,
  live: ReadonlyMap<Subject, Shape>,
): Promise<Set<Subject>> {
  if (live.size === 0) return new Set()
  const { key, name } = trialName(session.home)
  const separator = `SELECT ${text(name)}::text;`
  const queries = [...live].flatMap(([{ query }, { definition }]) => [query!.sql, definition])
  const body = queries.map((sql) => `${separator} ${sql}\n;`).join('') + separator
  try {
    const [printed] = await session.rehearse(async () => {
      // Checking the body would expand every view in it.
      await session.execute(
        `SET LOCAL check_function_bodies = off; CREATE FUNCTION ${key}() RETURNS void LANGUAGE sql BEGIN ATOMIC ${body} END`,
      )
      return session.read<{ body: string }>(
        `SELECT pg_get_function_sqlbody(oid) AS body FROM pg_proc WHERE proname = ${text(name)}`,
      )
    })
    const parts = printed!.body.split(name).slice(1, -1)
    if (parts.length !== queries.length) return new Set()
    return new Set([...live.keys()].filter((_, position) => parts[2 * position] === parts[2 * position + 1]))
  } catch (error) {
    if (isStatementFault(error)) return new Set()
    throw error
  }
}
