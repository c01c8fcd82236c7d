import { readEnumColumns } from '../catalog/columns'
import type { Reader } from '../catalog/reader'
import { typeExists } from '../catalog/relations'
import type { Effects } from '../sql/effects'
import { mayMean, type Reference } from '../sql/name'
import { SqlTextError } from '../sql/parser'
import { redirect } from '../sql/redirect'

/** Gives SQL that names the successors of its tables and types. `before` makes a part of a statement whole. */
export type Rewrite = (sql: string, before?: string) => string

interface Succession {
  readonly from: Reference
  readonly to: Reference
  /** It holds though `from` is still there. */
  readonly atOnce?: boolean
}

/**
 * PostgreSQL keeps a view in step with renames, but a query that waits to be put back is only text. TypeORM also
 * replaces an enum by renaming it and creating another, and people do the same with tables. This knows what took
 * the place of what, for SQL that does not fit as it stands.
 */
export class Successors {
  private readonly known: Succession[] = []

  constructor(private readonly read: Reader) {}

  /** Either name may come to replace the other. */
  renamed({ rename }: Effects): void {
    if (!rename) return
    const [old, renamed] = [rename.from, { ...rename.from, name: rename.to }]
    this.known.unshift({ from: old, to: renamed }, { from: renamed, to: old })
  }

  /** Call before a statement, and its result after it. It notes columns that move from one enum to another. */
  async watchEnums({ columns = [] }: Effects): Promise<() => Promise<void>> {
    const retyped = columns.filter(({ change }) => change === 'retype')
    const enums = async (): ReturnType<typeof readEnumColumns> =>
      retyped[0]
        ? readEnumColumns(
            this.read,
            retyped[0].table,
            retyped.map(({ column }) => column),
          )
        : []
    const before = await enums()
    return async () => {
      for (const to of before.length > 0 ? await enums() : []) {
        const from = before.find(({ column, key }) => column === to.column && key !== to.key)
        if (from) this.known.unshift({ from, to, atOnce: true })
      }
    }
  }

  /** For SQL that PostgreSQL printed, in which all names have their schema. */
  async rewrite(): Promise<Rewrite> {
    const holding: Succession[] = []
    for (const succession of this.known) {
      const { from, to, atOnce } = succession
      if ((await typeExists(this.read, to)) && (atOnce || !(await typeExists(this.read, from))))
        holding.push(succession)
    }
    const successor = (reference: Reference): Reference | undefined => {
      const to = reference.schema && holding.find(({ from }) => mayMean(from, reference))?.to
      return to ? { schema: to.schema ?? reference.schema, name: to.name } : undefined
    }
    return (sql, before = '') => {
      try {
        return holding.length > 0 ? redirect(before + sql, successor).sql.slice(before.length) : sql
      } catch (error) {
        if (error instanceof SqlTextError || error instanceof RangeError) return sql
        throw error
      }
    }
  }
}
