// An index on an incremental view goes on its table of rows.
import type { ColumnRef, IndexElem, IndexStmt, Node } from 'libpg-query'
import type { Reader } from '../../postgres/catalog/reader'
import { resolveRelations } from '../../postgres/catalog/relations'
import { applyEdits } from '../../postgres/sql/edit'
import { identifier, MAX_NAME_BYTES, type Name, named, truncated } from '../../postgres/sql/name'
import { nameParts, tokens } from '../../postgres/sql/parser'
import { nodesOfType } from '../../postgres/sql/tree'

/** What PostgreSQL calls an expression in the name of an index, for the usual kinds. */
function nameOf(expression: Node): string {
  if ('TypeCast' in expression) {
    const inner = nameOf(expression.TypeCast.arg!)
    return inner === 'expr' ? nameParts(expression.TypeCast.typeName!.names).at(-1)! : inner
  }
  if ('ColumnRef' in expression) return nameParts(expression.ColumnRef.fields).at(-1)!
  if ('FuncCall' in expression) return nameParts(expression.FuncCall.funcname).at(-1)!
  return 'CoalesceExpr' in expression ? 'coalesce' : 'CaseExpr' in expression ? 'case' : 'expr'
}

/** The name that PostgreSQL would give an index on the view itself. */
async function defaultName(read: Reader, view: Name, index: IndexStmt): Promise<string> {
  const columns = nodesOfType<IndexElem>([index.indexParams, index.indexIncludingParams], 'IndexElem')
  const names = columns.map(({ name, expr }) => name ?? nameOf(expr!))
  const numbered = names.map(
    (name, at) => name + (names.slice(0, at).filter((other) => other === name).length || ''),
  )
  for (let count = 0; ; count++) {
    const suffix = `_idx${count || ''}`
    const name = truncated([view.name, ...numbered].join('_'), MAX_NAME_BYTES - suffix.length) + suffix
    if ((await resolveRelations(read, [named(view.schema, name)])).size === 0) return name
  }
}

/** A CREATE INDEX with its name spelled out, and its columns without the view's name, so that it suits another table. */
export async function movableIndex(read: Reader, sql: string, index: IndexStmt, view: Name): Promise<string> {
  const all = tokens(sql)
  const qualifiers = nodesOfType<ColumnRef>(index, 'ColumnRef').map(({ fields, location }) => {
    const first = all.findIndex(({ start }) => start === location)
    return { start: location!, end: all[first + 2 * (fields!.length - 1)]!.start, text: '' }
  })
  const { start } = all.find(({ text }) => text.toUpperCase() === 'ON')!
  const text = index.idxname ? '' : `${identifier(await defaultName(read, view, index))} `
  return applyEdits(sql, [...qualifiers, { start, end: start, text }]).sql
}
