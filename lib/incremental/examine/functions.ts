// The functions that a query calls, and those that they call in turn.
import type { CommonTableExpr, FuncCall, RangeVar } from 'libpg-query'
import { readNameHolders } from '../../postgres/catalog/names'
import type { Reader } from '../../postgres/catalog/reader'
import { mayMean, type Reference } from '../../postgres/sql/name'
import { nameParts, parse, tryParsing } from '../../postgres/sql/parser'
import { nodesOfType } from '../../postgres/sql/tree'
import { namesUsed } from '../../postgres/sql/words'
import {
  bareCode,
  codeRefusals,
  defaultRefusals,
  type Refusal,
  volatilityRefusals,
} from '../analysis/refusals'
import { type Callee, numbersIn, readCallees, type SourceRelation } from '../catalog/sources'

const CALLS = 'funcid|opfuncid|aggfnoid|winfnoid'

/** The names that a function's code has in the place of a table. Only SQL can be parsed, so any other is searched. */
function relationsNamedBy(callee: Callee): Reference[] {
  const sql =
    callee.isSql && callee.code?.replace(/^(RETURN|BEGIN ATOMIC)\b/, 'CREATE FUNCTION f() RETURNS int $&')
  const tree = sql && tryParsing(() => parse(sql))
  if (Array.isArray(tree)) {
    const ctes = nodesOfType<CommonTableExpr>(tree, 'CommonTableExpr').map(({ ctename }) => ctename)
    return nodesOfType<RangeVar>(tree, 'RangeVar').flatMap(({ schemaname: schema, relname }) =>
      schema || !ctes.includes(relname) ? { schema, name: relname! } : [],
    )
  }
  const lists = bareCode(callee).replace(/\bFROM\b[^;]*?(?=\b(WHERE|GROUP|ORDER)\b|;|$)/gi, (list) =>
    list.replaceAll(',', ' FROM '),
  )
  return namesUsed(lists, 'read')
}

/** A function's default arguments, if a call leaves one out. The view's rule does not show what those call. */
function defaultsUsed(
  { name, arity, defaults }: Callee,
  views: readonly SourceRelation[],
): Callee['defaults'] {
  const leavesOut = ({ funcname, args = [] }: FuncCall): boolean =>
    nameParts(funcname).at(-1) === name && args.length < arity
  return defaults &&
    views.some(({ definition }) => nodesOfType<FuncCall>(parse(definition!), 'FuncCall').some(leavesOut))
    ? defaults
    : null
}

/** Reads all functions that these views may call. A function's code calls by name, so every namesake counts. */
export async function readFunctions(
  read: Reader,
  views: readonly SourceRelation[],
): Promise<{ callees: Callee[]; refusals: Refusal[] }> {
  const direct = new Set(numbersIn(views, CALLS))
  const [callees, refusals] = [new Map<string, Callee>(), [] as Refusal[]]
  for (let [oids, names] = [[...direct], [] as string[]]; oids.length + names.length > 0;) {
    const found = (await readCallees(read, oids, names)).filter(({ oid }) => !callees.has(oid))
    oids = found.flatMap((callee) => {
      callees.set(callee.oid, callee)
      if (!direct.has(callee.oid)) return callee.calls
      const defaults = defaultsUsed(callee, views)
      const implied = [
        ...(callee.code === null ? callee.calls : []),
        ...(defaults ? numbersIn([defaults], CALLS) : []),
      ]
      for (const oid of implied) direct.add(oid)
      if (defaults) refusals.push(...defaultRefusals(defaults))
      return [...callee.calls, ...implied]
    })
    names = found.flatMap((callee) => namesUsed(bareCode(callee), 'called').map(({ name }) => name))
  }

  const sources = new Map([...callees.values()].map((callee) => [callee, relationsNamedBy(callee)]))
  const named = [...sources.values()].flat().map(({ name }) => name)
  const relations =
    named.length > 0 ? (await readNameHolders(read, named)).filter(({ isType }) => !isType) : []
  for (const [callee, references] of sources) {
    const own = direct.has(callee.oid) ? volatilityRefusals(callee) : []
    const table = references.find((reference) => relations.some((one) => mayMean(reference, one)))
    refusals.push(...(own.length > 0 ? own : codeRefusals(callee, table?.name)))
  }
  return { callees: [...callees.values()], refusals }
}
