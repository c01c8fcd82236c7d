// What a log has to hold of a row, so that a value can be computed from it later. No expression that can fail may run in
// a trigger, so that is the value's columns. Only a path into a jsonb document, which cannot fail, is followed at once.
import type { Node } from 'libpg-query'
import { text } from '../../postgres/sql/literal'
import { nameParts } from '../../postgres/sql/parser'
import { walk } from '../../postgres/sql/tree'
import type { SourceColumn } from '../catalog/sources'
import type { ValueType } from '../catalog/value-types'
import { Printed, type Span } from './printed'
import type { Table } from './terms'
import type { Value } from './ties'

export interface Input {
  readonly column: SourceColumn
  /** SQL that follows the column, such as ` ->> 'user'::text`. It is empty for the column itself. */
  readonly path: string
  readonly type: ValueType
}

const TEXT: ValueType = {
  type: 'text',
  isDomain: false,
  collation: '"default"',
  comparedAs: 'text',
  operatorSchema: 'pg_catalog',
  isLoose: false,
  isExact: true,
}

/** The SQL of a constant that names a field or an element. PostgreSQL prints a negative number as a string with a cast. */
function stepOf(node: Node): string | undefined {
  if ('A_Const' in node) return node.A_Const.ival && String(node.A_Const.ival.ival ?? 0)
  const { arg, typeName } = 'TypeCast' in node ? node.TypeCast : {}
  const [name, type] = [arg && 'A_Const' in arg && arg.A_Const.sval, nameParts(typeName?.names).at(-1)]
  // Without standard_conforming_strings, PostgreSQL prints a backslash doubled.
  if (name && name.sval?.includes('\\')) return undefined
  return name && ['text', 'int4'].includes(type!) ? `${text(name.sval ?? '')}::${type}` : undefined
}

function wholeColumn(name: string, { columns }: Table): Input {
  const column = columns.find((one) => one.name === name)!
  return { column, path: '', type: column }
}

function inputOf(node: Node, table: Table): Input | undefined {
  if ('ColumnRef' in node) return wholeColumn(nameParts(node.ColumnRef.fields)[0]!, table)
  const { name, lexpr, rexpr } = 'A_Expr' in node ? node.A_Expr : {}
  const operator = nameParts(name).join('.')
  const step = ['->', '->>'].includes(operator) && lexpr && stepOf(rexpr!)
  const document = step ? inputOf(lexpr, table) : undefined
  if (document?.type.type !== 'jsonb' || document.type.isDomain) return undefined
  const path = `${document.path} ${operator} ${step}`
  return { column: document.column, path, type: operator === '->' ? document.type : TEXT }
}

/** A value's SQL, cut around its inputs. */
export function piecesOf({ sql, column }: Value, table: Table): (string | Input)[] {
  if (column !== undefined) return [wholeColumn(column, table)]
  const printed = new Printed(`SELECT ${sql}`)
  const found: [Span, Input][] = []
  walk(printed.select, null, (key, fields) => {
    const input = inputOf({ [key]: fields } as Node, table)
    const { location } = fields as { location: number }
    if (input) found.push([input.path ? printed.enclosed(location) : printed.word(location), input])
    return input && []
  })
  let next = 1
  const upTo = (end?: number): string => printed.between(next, end)
  const pieces = found
    .sort(([[one]], [[other]]) => one - other)
    .flatMap(([[first, last], input]) => {
      const before = upTo(first)
      next = last + 1
      return [before, input]
    })
  return [...pieces, upTo()]
}

export function isSameInput(one: Input, other: Input): boolean {
  return one.column.name === other.column.name && one.path === other.path
}
