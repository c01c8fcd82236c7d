import type { Reader } from '../../postgres/catalog/reader'
import { resolveType } from '../../postgres/catalog/relations'
import type { Effects } from '../../postgres/sql/effects'
import { type Name, named, qualified } from '../../postgres/sql/name'
import { SqlTextError, tryParsing } from '../../postgres/sql/parser'
import { redirect, type Redirection } from '../../postgres/sql/redirect'
import { readEnumColumns } from '../catalog/columns'
import { type Rewrite, rewriteFittings } from './fittings'
import type { Ledger } from './ledger'

interface Replacement {
  readonly from: Name
  readonly to: Name
  /** The replacement holds even while `from` still exists. */
  readonly atOnce?: boolean
}

/** Rewrites SQL that PostgreSQL printed, in which all names have their schema. */
function rewriteFor(replacements: readonly Replacement[]): Rewrite {
  const successorOf: Redirection = (name) => replacements.find(({ from }) => from.key === qualified(name))?.to
  return (sql, before = '') => {
    if (replacements.length === 0) return sql
    const rewritten = tryParsing(() => redirect(before + sql, successorOf))
    return rewritten instanceof SqlTextError ? sql : rewritten.sql.slice(before.length)
  }
}

/**
 * TypeORM replaces an enum by renaming it and creating another, and people do the same with tables. A view follows
 * such a rename, and then stands on what is dropped. This knows what took the place of what, within one migration.
 */
export class Replacements {
  private known: Replacement[] = []

  constructor(
    private readonly read: Reader,
    private readonly ledger: Ledger,
  ) {}

  /** The keys that renamed tables and types have now. */
  get renamedKeys(): string[] {
    return this.known.map(({ from }) => from.key)
  }

  forget(): void {
    this.known = []
  }

  /** Call before a statement, and call the result after it. That notes the renames and retypes that it has made. */
  async watch({ columns = [], rename }: Effects): Promise<() => Promise<void>> {
    const retyped = columns.filter(({ change }) => change === 'retype').map(({ column }) => column)
    const enums = async (): ReturnType<typeof readEnumColumns> =>
      retyped.length > 0 ? readEnumColumns(this.read, columns[0]!.table, retyped) : []
    const before = await enums()
    const old = rename && (await resolveType(this.read, rename.from))
    return async () => {
      if (old) this.renamed(old, named(old.schema, rename.to))
      for (const to of before.length > 0 ? await enums() : []) {
        const from = before.find(({ column, key }) => column === to.column && key !== to.key)
        if (from) this.known.unshift({ from, to, atOnce: true })
      }
    }
  }

  /** The rewrite for SQL that does not fit as it stands, with the replacements whose successors exist by now. */
  async rewrite(): Promise<Rewrite> {
    const holding: Replacement[] = []
    for (const replacement of this.known) {
      const { from, to, atOnce } = replacement
      if ((await resolveType(this.read, to)) && (atOnce || !(await resolveType(this.read, from))))
        holding.push(replacement)
    }
    return rewriteFor(holding)
  }

  /** Renames a table or type in the SQL that waits to be put back. PostgreSQL does that only for the views that exist. */
  private renamed(old: Name, renamed: Name): void {
    const rewrite = rewriteFor([{ from: old, to: renamed }])
    for (const { key, state, query, missing } of this.ledger.allLifted()) {
      const rewritten = state === 'placeholder' ? rewrite(query) : query
      this.ledger.amend(key, { query: rewritten }, rewriteFittings(missing, rewrite))
    }
    this.known.unshift({ from: renamed, to: old })
  }
}
