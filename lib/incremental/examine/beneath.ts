// Collects the views, tables and functions beneath a query, and what among them rules out an incremental view.
import { readTakeovers } from '../../postgres/catalog/extensions'
import type { Reader } from '../../postgres/catalog/reader'
import { fromKey, type Name } from '../../postgres/sql/name'
import { hiddenClockRefusals, type Refusal, tableRefusals, viewRefusals } from '../analysis/refusals'
import { type Callee, isFilteredFor, readSources, type SourceRelation } from '../catalog/sources'
import { readFunctions } from './functions'

/** The relation that a name in a definition is to mean. During a plan, that can be a trial view. */
export interface Location {
  /** The key that the relation will have after the plan. */
  readonly key: string
  /** The name under which it can be read now. */
  readonly name: Name
  /** It is, or will be, an incremental view. Its rows then count as a table's. */
  readonly isIncremental?: boolean
}

export type Locate = (key: string) => Location

export const inPlace: Locate = (key) => ({ key, name: fromKey(key) })

export interface Beneath {
  /** The query's own view, and then the plain views beneath it. Each has the key of its location. */
  readonly views: readonly SourceRelation[]
  readonly tables: readonly (SourceRelation & Pick<Location, 'isIncremental'>)[]
  readonly callees: readonly Callee[]
  readonly refusals: readonly Refusal[]
}

async function readSourceTree(
  read: Reader,
  root: Name,
  locate: Locate,
): Promise<Pick<Beneath, 'views' | 'tables'>> {
  const [views, tables]: [SourceRelation[], Beneath['tables'][number][]] = [[], []]
  const seen = new Set<string>()
  for (let level: Location[] = [{ key: root.key, name: root }]; level.length > 0;) {
    const names = level.map(({ name }) => name)
    const found = await readSources(read, names)
    const next: Location[] = []
    for (const { key, name, isIncremental } of level) {
      const source = found.find((one) => one.key === name.key)
      if (!source) continue
      const located = { ...source, ...fromKey(key), label: key === name.key ? source.label : key }
      if (isIncremental) tables.push({ ...located, kind: 'r', isIncremental })
      else if (name !== root && (source.kind !== 'v' || source.oddity)) tables.push(located)
      else views.push(located)
      if (views.at(-1) !== located) continue
      next.push(...source.reads.map(locate).filter((location) => seen.size < seen.add(location.key).size))
    }
    level = next
  }
  return { views, tables: tables.sort((a, b) => (a.key < b.key ? -1 : 1)) }
}

/** Reads all that lies beneath the view `root`. `owner` is the role that its query will run as. */
export async function readBeneath(read: Reader, root: Name, owner: string, locate: Locate): Promise<Beneath> {
  const { views, tables } = await readSourceTree(read, root, locate)
  const { callees, refusals } = await readFunctions(read, views)
  const ofTables: Refusal[] = []
  const takeovers = await readTakeovers(read, tables)
  for (const table of tables) {
    const readers = views.slice(1).filter(({ reads, isInvoker }) => !isInvoker && reads.includes(table.key))
    const roles = [owner, ...readers.map((view) => view.owner)]
    const isFiltered = table.hasRowSecurity && (await isFilteredFor(read, table, roles))
    ofTables.push(...tableRefusals(table, isFiltered, takeovers.get(table.key)))
  }
  const ofViews = [
    ...hiddenClockRefusals(views.map(({ tree, definition }) => ({ tree: tree!, sql: definition! }))),
    ...views.flatMap(viewRefusals),
  ]
  return { views, tables, callees, refusals: [...ofViews, ...refusals, ...ofTables] }
}
