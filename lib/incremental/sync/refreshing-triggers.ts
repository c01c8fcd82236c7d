// To PostgreSQL an incremental view is a plain view. A trigger that runs REFRESH on it would fail every write.
import { viewError } from '../../declare/view-errors'
import type { PgViewsError } from '../../errors/error'
import { FIRST_USER_OID } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { reachable } from '../../postgres/graph'
import { mayMean, type Name, namesOf } from '../../postgres/sql/name'
import { withoutComments } from '../../postgres/sql/script'
import { namesUsed, viewsRefreshedIn, wordOf, wordsIn } from '../../postgres/sql/words'
import type { ViewNode } from '../../sync/plan/view-node'

interface Code {
  readonly name: string
  readonly signature: string
  readonly body: string
  /** The arguments of the triggers that run it. `null` if there is none. */
  readonly triggers: string[] | null
}

function readCode(read: Reader): Promise<Code[]> {
  return read(`
    SELECT proname AS name, p.oid::regprocedure::text AS signature, prosrc AS body, triggers.list AS triggers
    FROM pg_proc p LEFT JOIN (
      SELECT tgfoid, array_agg(replace(encode(tgargs, 'escape'), E'\\\\000', ' ')) AS list FROM pg_trigger
      WHERE tgenabled <> 'D' GROUP BY 1) triggers ON tgfoid = p.oid
    WHERE p.oid >= ${FIRST_USER_OID} AND EXISTS (SELECT FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND prosrc ILIKE '%REFRESH%')`)
}

/** The function among these that refreshes the view: by its name, or by one that it gets from a string. */
function refresherAmong(
  functions: readonly Code[],
  strings: readonly string[],
  view: Name,
): Code | undefined {
  const isNamed = wordsIn([...strings, ...functions.map(({ body }) => body)]).has(wordOf(view.name))
  return functions.find(({ body }) =>
    viewsRefreshedIn(body).some((name) => (name ? mayMean(name, view) : isNamed)),
  )
}

/** The errors for those of these views that the code of some trigger refreshes. */
export async function refreshingTriggers(read: Reader, views: readonly ViewNode[]): Promise<PgViewsError[]> {
  const found = views.length > 0 ? await readCode(read) : []
  const all = found.map((code) => ({ ...code, body: withoutComments(code.body) }))
  const calledBy = ({ body }: Code): Code[] => {
    const names = new Set(namesOf(namesUsed(body, 'called')))
    return all.filter(({ name }) => names.has(name))
  }
  return all.flatMap((first) => {
    const functions = first.triggers ? [...reachable([first], calledBy)] : []
    return views.flatMap((view) => {
      const culprit = refresherAmong(functions, first.triggers ?? [], view)
      if (!culprit) return []
      const through = culprit === first ? '' : `, through ${first.signature},`
      const problem = `cannot be incremental: a trigger${through} runs ${culprit.signature}, whose REFRESH of it would then fail every write`
      return viewError(
        'INVALID_DECLARATION',
        view,
        problem,
        'Drop that trigger in a migration, and call refresh() or declare refreshOn.',
      )
    })
  })
}
