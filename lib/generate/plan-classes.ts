import { readRecords } from '../postgres/catalog/records'
import { readShapes } from '../postgres/catalog/shapes'
import { readSnapshots } from '../postgres/catalog/snapshots'
import { readViewsFrom } from '../postgres/catalog/views'
import { levels } from '../postgres/graph'
import { canonical } from '../postgres/sql/canonical'
import { byKey, type Name } from '../postgres/sql/name'
import { loadParser, SqlTextError, tryParsing } from '../postgres/sql/parser'
import { prepareQuery } from '../postgres/sql/query'
import { quoteLaterKeywords } from '../postgres/sql/words'
import type { ViewSession } from '../sync/operation/view-session'
import { readDescribedViews, readWritableSchemas } from './catalog'
import { declarableIndexes } from './indexes'
import { chooseKey } from './keys'
import { nameObstacle, operatorObstacle, rightsObstacle, withoutPrefix } from './obstacles'
import { omissionsOf } from './omissions'
import { readProofs } from './proofs'
import { notNullColumns } from './row-facts'
import { checkObstacles } from './trial'
import { typesIn } from './types'
import { type ClassPlan, propertiesOf } from './view-class'

/** Chooses the prettily printed query if it means the same as the exact one. */
function queryOf(exact: string, pretty: string): string {
  const { sql } = prepareQuery(quoteLaterKeywords(exact))
  const same = (one: string): string => canonical(one, () => undefined)
  return exact === pretty || same(exact) === same(pretty) ? quoteLaterKeywords(pretty) : sql
}

/** A plan for each view's class, or the reason why there can be none. */
export async function planClasses(
  session: ViewSession,
  classNames: ReadonlyMap<Name, string>,
): Promise<Map<Name, ClassPlan | string>> {
  const { readUnqualified, read, defaultSchema, dataSource } = session
  const views = [...classNames.keys()]
  const [live, records] = [byKey(await readViewsFrom(read, views)), await readRecords(read, defaultSchema)]
  const shapes = await readShapes(readUnqualified, views)
  const descriptions = await readDescribedViews(readUnqualified, views)
  const snapshots = await readSnapshots(
    read,
    views.flatMap(({ key }) => live.get(key) ?? []),
  )
  const orderly = new Set(levels([...live.keys()], (key) => live.get(key)!.reads).levels.flat())
  const [writable, factsOf, typeOf] = [
    await readWritableSchemas(read),
    await readProofs(session, views),
    typesIn(session),
  ]

  const planClass = async (view: Name, className: string): Promise<ClassPlan | string> => {
    const { key, schema } = view
    const [shape, described, snapshot] = [shapes.get(key), descriptions.get(key), snapshots.get(key)]
    if (!shape || !described || !snapshot) return 'it was dropped meanwhile'
    if (records.get(key)?.down?.standIn)
      return 'it is a stand-in that a migration left, with no query of its own'
    if (snapshot.isKept) return 'an extension keeps it, so map it by a class with synchronize: false'
    if (!orderly.has(key)) return 'it is on or above a cycle of views that read each other'
    const obstacle =
      nameObstacle(session, view, className) ??
      rightsObstacle(session, view, writable) ??
      operatorObstacle(described)
    if (obstacle) return obstacle
    const parsed = tryParsing(() => ({
      sql: queryOf(shape.definition, described.pretty),
      indexes: declarableIndexes(shape.indexes),
    }))
    if (parsed instanceof SqlTextError) {
      // The parser has to be loaded again after it ran out of stack.
      await loadParser()
      return `its query cannot be declared: ${parsed.message}`
    }
    const [facts, properties] = [
      factsOf(key),
      propertiesOf(described.columns, dataSource.namingStrategy, typeOf),
    ]
    return {
      ...parsed,
      className,
      name: withoutPrefix(session, view),
      schema: schema === defaultSchema ? undefined : schema,
      live: live.get(key)!,
      shape,
      described,
      properties,
      key: await chooseKey(session, view, { columns: properties, indexes: parsed.indexes, facts }),
      notNull: notNullColumns(facts),
      omissions: omissionsOf(snapshot, parsed.indexes),
    }
  }

  const plans = new Map<Name, ClassPlan | string>()
  for (const [view, className] of classNames) plans.set(view, await planClass(view, className))
  // A role that cannot create a view cannot try one, and is not the role that deploys.
  const triable = [...plans.values()].filter(
    (plan): plan is ClassPlan => typeof plan !== 'string' && writable.includes(plan.live.schema),
  )
  const obstacles = await checkObstacles(session, triable)
  return new Map([...plans].map(([view, plan]) => [view, obstacles.get(plan as ClassPlan) ?? plan]))
}
