import type { Name } from '../sql/name'
import { collationName, jsonList } from './fragments'
import { PART, readParts, relationsOf } from './parts'
import { readAbout, type Reader } from './reader'

export interface Column {
  readonly name: string
  readonly type: string
  readonly collation: string | null
}

/** A value or a column definition with its COLLATE clause, if its type has a collation. */
export function collated(sql: string, { collation }: Pick<Column, 'collation'>): string {
  return collation === null ? sql : `${sql} COLLATE ${collation}`
}

export interface Index {
  readonly name: string
  readonly unique: boolean
  /** From `USING` up to, not including, `WHERE`. */
  readonly body: string
  readonly where: string | null
  /** `null` is the database's default tablespace. */
  readonly tablespace: string | null
  readonly valid: boolean
}

/** A view's query, columns and indexes, as PostgreSQL prints them. */
export interface Shape {
  readonly key: string
  readonly definition: string
  readonly columns: readonly Column[]
  readonly indexes: readonly Index[]
  readonly tablespace: string | null
}

/** SQL for a relation's tablespace. The database's default is named only where `default_tablespace` gives another. */
function tablespaceOf(relation: string): string {
  return `(SELECT spcname FROM pg_tablespace WHERE oid = CASE
    WHEN ${relation}.reltablespace <> 0 OR ${relation}.relkind = 'v' OR current_setting('default_tablespace') = '' THEN ${relation}.reltablespace
    ELSE (SELECT dattablespace FROM pg_database WHERE datname = current_database()) END)`
}

const COLUMNS = `
  SELECT a.attname AS name, format_type(a.atttypid, a.atttypmod) AS type, ${collationName('a.attcollation')} AS collation
  FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 ORDER BY a.attnum`

const INDEXES = `
  SELECT ic.relname AS name, i.indisunique AS unique,
    left(tail, length(tail) - coalesce(length(' WHERE ' || predicate), 0)) AS body, predicate AS where,
    ${tablespaceOf('ic')} AS tablespace, i.indisvalid AS valid
  FROM pg_index i JOIN pg_class ic ON ic.oid = i.indexrelid,
    pg_get_expr(i.indpred, i.indrelid) predicate,
    format('CREATE %sINDEX %I ON %I.%I ', CASE WHEN i.indisunique THEN 'UNIQUE ' END, ic.relname, n.nspname, c.relname) head,
    substr(pg_get_indexdef(i.indexrelid), length(head) + 1) tail
  WHERE i.indrelid = c.oid AND NOT i.indisprimary ORDER BY ic.relname`

function readOwnShapes(
  read: Reader,
  views: readonly Name[],
  definitions = true,
): Promise<Map<string, Shape>> {
  const printed = definitions
    ? `CASE c.relkind WHEN 'r' THEN '' ELSE rtrim(pg_get_viewdef(c.oid), ';') END`
    : `''`
  const columns = `${printed} AS definition, ${jsonList(COLUMNS)} AS columns,
    CASE WHEN c.relkind <> 'v' THEN ${jsonList(INDEXES)} ELSE '[]' END AS indexes, ${tablespaceOf('c')} AS tablespace`
  return readAbout(read, views, columns, { isTorn })
}

function isTorn({ definition, indexes }: Shape): boolean {
  return definition === null || indexes.some(({ body }) => body === null)
}

/** The shapes of these views, by key. Printing one waits for whoever holds it, or a source of it, exclusively. */
export async function readShapes(
  read: Reader,
  views: readonly Name[],
  definitions = true,
): Promise<Map<string, Shape>> {
  const shapes = await readOwnShapes(read, views, definitions)
  const onParts = views.filter(({ key }) => shapes.get(key)?.definition.includes(PART.query))
  const partsByView = await readParts(read, onParts)
  const partShapes = await readOwnShapes(read, [...partsByView.values()].flatMap(relationsOf))
  for (const [key, parts] of partsByView) {
    const [rows, query] = relationsOf(parts).map((part) => partShapes.get(part.key))
    // A swap has replaced the view meanwhile.
    if (!rows || !query) return readShapes(read, views)
    shapes.set(key, { ...query, key, indexes: rows.indexes, tablespace: rows.tablespace })
  }
  return shapes
}

/** What `REFRESH … CONCURRENTLY` needs: a unique index, and an owner who may create temporary tables. */
export interface Concurrency {
  readonly key: string
  readonly indexed: boolean
  readonly mayUseTemp: boolean
}

/** Reads that for each of these views, and takes no lock on them. */
export function readConcurrency(read: Reader, views: readonly Name[]): Promise<Map<string, Concurrency>> {
  const columns = `has_database_privilege(c.relowner, current_database(), 'TEMP') AS "mayUseTemp", EXISTS (
    SELECT FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL) AS indexed`
  return readAbout(read, views, columns)
}
