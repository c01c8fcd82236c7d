// To PostgreSQL an incremental view is a plain view. A trigger that runs REFRESH on it would fail every write.
import { titleOf, viewError } from '../../declare/view-errors'
import type { PgViewsError } from '../../errors/error'
import { FIRST_USER_OID } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { reachable } from '../../postgres/graph'
import { mayMean, namesOf } from '../../postgres/sql/name'
import { withoutComments } from '../../postgres/sql/script'
import { namesUsed, viewsRefreshedIn, withoutMessages, wordOf, wordsIn } from '../../postgres/sql/words'
import type { ViewNode } from '../../sync/plan/view-node'

interface Code {
  readonly name: string
  readonly signature: string
  readonly body: string
  /** The functions that a `BEGIN ATOMIC` body calls. */
  readonly calls: readonly string[]
  /** The arguments of the triggers that run it, in hexadecimal. `null` if there is no such trigger. */
  readonly triggers: readonly string[] | null
}

async function readCode(read: Reader): Promise<Code[]> {
  const all = await read<Code>(`
    SELECT proname AS name, p.oid::regprocedure::text AS signature, prosrc AS body, triggers.list AS triggers,
      ARRAY(SELECT proname FROM pg_depend JOIN pg_proc called ON called.oid = refobjid WHERE classid = p.tableoid AND objid = p.oid) AS calls
    FROM pg_proc p LEFT JOIN (
      SELECT tgfoid, array_agg(encode(tgargs, 'hex')) AS list FROM pg_trigger WHERE tgenabled <> 'D' GROUP BY 1
    ) triggers ON tgfoid = p.oid
    WHERE p.oid >= ${FIRST_USER_OID} AND EXISTS (SELECT FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND prosrc ILIKE '%REFRESH%')`)
  return all.map((code) => ({ ...code, body: withoutMessages(withoutComments(code.body)) }))
}

/** Refuses those of these views that the code of some trigger refreshes, and warns where that cannot be told. */
export async function refreshingTriggers(
  read: Reader,
  views: readonly ViewNode[],
): Promise<{ faults: PgViewsError[]; warnings: string[] }> {
  const all = views.length > 0 ? await readCode(read) : []
  const calledBy = ({ body, calls }: Code): Code[] => {
    const names = new Set([...calls, ...namesOf(namesUsed(body, 'called'))])
    return all.filter(({ name }) => names.has(name))
  }
  const [faults, warnings]: [PgViewsError[], string[]] = [[], []]
  for (const first of all.filter(({ triggers }) => triggers)) {
    const functions = [...reachable([first], calledBy)]
    const given = first.triggers!.map((hex) => Buffer.from(hex, 'hex').toString())
    const words = wordsIn([...given, ...functions.map(({ body }) => body)])
    for (const { signature, body } of functions) {
      const refreshed = viewsRefreshedIn(body)
      const how = `a trigger${signature === first.signature ? '' : `, through ${first.signature},`} runs ${signature}`
      const nextStep = 'Drop that trigger in a migration, and call refresh() or declare refreshOn.'
      for (const view of views) {
        const problem = `cannot be incremental: ${how}, whose REFRESH of it would then fail every write`
        if (refreshed.some((name) => (name ? mayMean(name, view) : words.has(wordOf(view.name)))))
          faults.push(viewError('INVALID_DECLARATION', view, problem, nextStep))
        else if (view.live && refreshed.includes(undefined))
          warnings.push(
            `${titleOf(view)} turns incremental, and ${how}, which refreshes some view. If that is this one, every write will fail. ${nextStep}`,
          )
      }
    }
  }
  return { faults, warnings }
}
