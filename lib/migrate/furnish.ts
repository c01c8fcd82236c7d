import { tryGroups } from '../apply/run-steps'
import type { Session } from '../apply/session'
import type { PgViewsError } from '../errors'
import type { Parts } from '../plan/change'
import { createIndex } from '../plan/statements'
import type { Step } from '../plan/step'
import type { Subject } from '../plan/subject'
import type { Rewrite } from './successors'

type Part = Parts['indexes'][number] | Parts['attachments'][number]

function stepFor(subject: Subject, part: Part, rewrite: Rewrite): Step {
  if ('sql' in part) return { subject, restores: part.what, sql: rewrite(part.sql) }
  const body = rewrite(part.body, 'CREATE INDEX ON view ')
  const where = part.where && rewrite(part.where, 'SELECT ')
  return { subject, restores: `the index ${part.name}`, sql: createIndex(subject, { ...part, body, where }) }
}

/** Puts indexes, triggers, comments and the like on views. Gives why each one that does not fit was left off. */
export async function furnish(
  session: Session,
  wanted: ReadonlyMap<Subject, Parts>,
  successors: () => Promise<Rewrite>,
): Promise<Map<Part, PgViewsError>> {
  const parts = [...wanted].flatMap(([subject, { indexes, attachments }]) =>
    [...indexes.filter(({ valid }) => valid), ...attachments].map((part) => ({ subject, part })),
  )
  const attempt = (some: typeof parts, rewrite: Rewrite): Promise<Map<Part, PgViewsError>> =>
    tryGroups(session, new Map(some.map(({ subject, part }) => [part, [stepFor(subject, part, rewrite)]])))

  const faults = await attempt(parts, (sql) => sql)
  return faults.size === 0
    ? faults
    : attempt(
        parts.filter(({ part }) => faults.has(part)),
        await successors(),
      )
}
