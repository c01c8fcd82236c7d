// Reads what the constraints of the tables beneath some views promise, and lets `Prover` carry that up to the views.
import type { SelectStmt } from 'libpg-query'
import { baseTypeOf, jsonList } from '../postgres/catalog/fragments'
import { readAbout } from '../postgres/catalog/reader'
import { type Name, named } from '../postgres/sql/name'
import { loadParser, parse, SqlTextError, tryParsing } from '../postgres/sql/parser'
import { depthOf, nodesOfType } from '../postgres/sql/tree'
import { quoteLaterKeywords } from '../postgres/sql/words'
import type { ViewSession } from '../sync/operation/view-session'
import { type ColumnFacts, Prover, type RowFacts } from './row-facts'
import { rowsContradict } from './stored-rows'

interface Relation {
  readonly key: string
  /** `null` if it is no view. */
  readonly definition: string | null
  readonly isView: boolean
  readonly storesRows: boolean
  /** Its constraints hold for all rows that a query of it gives. */
  readonly isConstrained: boolean
  readonly columns: readonly ColumnFacts[]
  /** The primary key comes first. */
  readonly keys: readonly (readonly string[])[]
}

/** The prover recurses, through views too. */
const MAX_NESTING = { query: 200, views: 20 }

const COLUMNS = `
  SELECT attname AS name, attnotnull AND NOT EXISTS (
      SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'n' AND NOT convalidated AND conkey[1] = attnum) AS "isNotNull",
    concat_ws(' ', CASE WHEN t.typname IN ('int2', 'int4') THEN 'int8' WHEN t.typname = 'varchar' THEN 'text' ELSE t.typname END, attcollation) AS kind
  FROM pg_attribute a, LATERAL (${baseTypeOf('a.atttypid')}) t WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum`

const KEYS = `
  SELECT to_json(ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (conkey) ORDER BY attnum))
  FROM pg_constraint JOIN pg_index ON indexrelid = conindid
  WHERE conrelid = c.oid AND contype IN ('p', 'u') AND indisvalid AND indimmediate ORDER BY contype, conname`

/** No constraint spans the tables that inherit from one, and none is enforced on a foreign partition. */
const RELATION = `c.relkind IN ('v', 'm') AS "isView", CASE WHEN c.relkind IN ('v', 'm') THEN pg_get_viewdef(c.oid) END AS definition,
  c.relkind = 'm' AND c.relispopulated AS "storesRows",
  CASE c.relkind WHEN 'r' THEN NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) WHEN 'p' THEN NOT EXISTS (
    SELECT FROM pg_foreign_table WHERE pg_partition_root(ftrelid) = pg_partition_root(c.oid)) ELSE false END AS "isConstrained",
  ${jsonList(COLUMNS)} AS columns, ARRAY(${KEYS}) AS keys`

async function queryOf(definition: string): Promise<SelectStmt | undefined> {
  const parsed = tryParsing(
    () => parse(quoteLaterKeywords(definition))[0]!.stmt as { SelectStmt: SelectStmt },
  )
  // The parser has to be loaded again after it ran out of stack.
  if (parsed instanceof SqlTextError) return void (await loadParser())
  return depthOf(parsed) > MAX_NESTING.query ? undefined : parsed.SelectStmt
}

function sourcesOf(query: SelectStmt | undefined): Name[] {
  return nodesOfType<{ schemaname?: string; relname: string }>(query, 'RangeVar').flatMap(
    ({ schemaname, relname }) => (schemaname ? named(schemaname, relname) : []),
  )
}

function tableFacts({ columns, keys }: Relation): RowFacts {
  const all = keys.map((key) => columns.filter(({ name }) => key.includes(name)))
  return { columns, keys: all.filter((key) => key.every(({ isNotNull }) => isNotNull)) }
}

/** A view's columns have names of their own. */
function underNames({ columns, keys }: RowFacts, own: Relation['columns']): RowFacts | undefined {
  if (columns.length !== own.length) return undefined
  const renamed = columns.map((column, at) => ({ ...column, name: own[at]!.name }))
  return { columns: renamed, keys: keys.map((key) => key.map((column) => renamed[columns.indexOf(column)]!)) }
}

/** Gives what is proved of each of these views, by its key. */
export async function readProofs(
  session: ViewSession,
  views: readonly Name[],
): Promise<(view: string) => RowFacts | undefined> {
  const { read } = session
  const relations = new Map<string, Relation & { readonly query?: SelectStmt }>()
  for (let wanted = views; wanted.length > 0;) {
    const found = await readAbout<Relation>(read, wanted, RELATION, {
      isTorn: (one) => one.isView && !one.definition,
    })
    for (const [key, relation] of found)
      relations.set(key, {
        ...relation,
        query: relation.isView ? await queryOf(relation.definition!) : undefined,
      })
    wanted = [...found.keys()]
      .flatMap((key) => sourcesOf(relations.get(key)!.query))
      .filter(({ key }) => !relations.has(key))
  }
  const names = await read<{ name: string }>(`SELECT proname AS name FROM pg_proc WHERE proretset
    UNION SELECT oprname FROM pg_operator JOIN pg_proc p ON p.oid = oprcode WHERE proretset`)

  const known = new Map<string, RowFacts | undefined>()
  let nesting = 0
  const factsOf = (key: string): RowFacts | undefined => {
    const relation = relations.get(key)
    if (relation?.isConstrained) return tableFacts(relation)
    if (!relation?.query || known.has(key) || nesting === MAX_NESTING.views) return known.get(key)
    // A view that reads itself finds this.
    known.set(key, undefined)
    nesting++
    known.set(key, underNames(prover.factsOf(relation.query), relation.columns))
    nesting--
    return known.get(key)
  }
  const prover = new Prover({ factsOf, setReturning: new Set(names.map(({ name }) => name)) })
  for (const relation of [...relations.values()].filter(({ storesRows }) => storesRows)) {
    const facts = factsOf(relation.key)
    if (!facts || !(await rowsContradict(session, relation.key, facts))) continue
    relations.delete(relation.key)
    known.clear()
  }
  return factsOf
}
