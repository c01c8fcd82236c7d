import type { PgViewsError } from '../errors'
import { parse, SqlTextError } from '../sql/parser'
import type { DeclaredView } from './declared-view'
import { invalidSql } from './resolve-query'

/** An index's `on` and `where` are SQL, and must add up to one statement. The parser must be loaded. */
export function checkIndexSql({ target, indexes }: DeclaredView): PgViewsError[] {
  return indexes.flatMap(({ body, where }) => {
    const sql = `CREATE INDEX ON view ${body}${where === null ? '' : ` WHERE ${where}`}`
    try {
      if (parse(sql).length > 1) throw new SqlTextError('it holds a second statement', sql)
      return []
    } catch (error) {
      if (error instanceof SqlTextError) return invalidSql(target.name, 'An index', error)
      throw error
    }
  })
}
