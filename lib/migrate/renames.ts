import { tryGroups } from '../apply/run-steps'
import { type Session, setLocally } from '../apply/session'
import { definitionTrial } from '../apply/trials'
import { readEnumColumns, typeExists } from '../catalog/obstacles'
import type { Reader } from '../catalog/reader'
import { readShapes } from '../catalog/shapes'
import type { Snapshot } from '../catalog/snapshots'
import { sourcesFirst } from '../graph'
import { bareSubject } from '../plan/subject'
import { mayMean, type Name, qualified } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import type { Rename, Statement } from '../sql/statement'

/**
 * PostgreSQL keeps a view in step with renames, but a lifted one is only text. So this puts up copies,
 * rehearses the rename, and reads the definitions again.
 */
export function followRename(
  session: Session,
  views: readonly Snapshot[],
  sql: string,
): Promise<readonly Snapshot[]> {
  return session.rehearse(async () => {
    const copies = new Map<string, Name>()
    const trials = sourcesFirst(views, ({ reads }) => reads).map((view) => {
      const { sql: definition } = redirect(view.definition, (reference) => copies.get(qualified(reference)))
      const { name, steps } = definitionTrial(bareSubject(view), session.home, definition)
      copies.set(view.key, name)
      return steps
    })
    const { search_path } = session.environment.settings
    const rename = [{ subject: bareSubject(views[0]!), sql: `${setLocally({ search_path })}; ${sql}` }]
    await tryGroups(session, new Map([...trials, rename].entries()))

    const shapes = await readShapes(session.read, [...copies.values()])
    const originals = new Map(views.map((view) => [copies.get(view.key)!.key, view]))
    return views.map((view) => {
      const shape = shapes.get(copies.get(view.key)!.key)
      if (!shape) return view
      return {
        ...view,
        definition: redirect(shape.definition, (reference) => originals.get(qualified(reference))).sql,
      }
    })
  })
}

function redirectSnapshot(view: Snapshot, to: Redirection): Snapshot {
  const within = (before: string, sql: string): string => redirect(before + sql, to).sql.slice(before.length)
  return {
    ...view,
    definition: within('', view.definition),
    attachments: view.attachments.map((attachment) => ({ ...attachment, sql: within('', attachment.sql) })),
    indexes: view.indexes.map((index) => ({
      ...index,
      body: within('CREATE INDEX ON view ', index.body),
      where: index.where && within('SELECT ', index.where),
    })),
  }
}

/**
 * TypeORM replaces an enum by renaming it and creating another under its name, and people do the
 * same with tables. This points whatever followed such a rename at the replacement.
 */
export async function followReplacements(
  read: Reader,
  views: readonly Snapshot[],
  renames: readonly Rename[],
): Promise<readonly Snapshot[]> {
  const replaced: Rename[] = []
  for (const rename of renames) {
    const { from, to, isType } = rename
    const retired = isType || !(await typeExists(read, { ...from, name: to }))
    if (retired && (await typeExists(read, from))) replaced.push(rename)
  }
  const toReplacement: Redirection = ({ schema, name }) => {
    const rename = replaced.find(({ from, to }) => mayMean({ ...from, name: to }, { schema, name }))
    return rename && schema !== undefined ? { schema, name: rename.from.name } : undefined
  }
  return replaced.length > 0 ? views.map((view) => redirectSnapshot(view, toReplacement)) : views
}

/**
 * Call before a statement, and its result after. Where the statement moves a column from one enum to
 * another, that points views at the new enum, for when there is no later rename to wait for.
 */
export async function followEnums(
  read: Reader,
  { columns = [] }: Statement,
): Promise<(views: readonly Snapshot[]) => Promise<readonly Snapshot[]>> {
  const retyped = columns.filter(({ change }) => change === 'retype')
  const enums = async (): ReturnType<typeof readEnumColumns> =>
    retyped[0]
      ? readEnumColumns(
          read,
          retyped[0].table,
          retyped.map(({ column }) => column),
        )
      : []
  const before = await enums()
  return async (views) => {
    const after = await enums()
    const moves = new Map(
      before.map(({ key, column }) => [key, after.find((type) => type.column === column)]),
    )
    return moves.size > 0
      ? views.map((view) => redirectSnapshot(view, (type) => moves.get(qualified(type))))
      : views
  }
}
