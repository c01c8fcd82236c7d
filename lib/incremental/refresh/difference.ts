// A refresh is one statement, and so has one snapshot: it empties the logs of what it can see, runs the view's own
// query, and stores the difference.
import { literal, text } from '../../postgres/sql/literal'
import { identifier } from '../../postgres/sql/name'
import type { PartNames } from '../parts/statements'
import { equals, PATTERN, type Recipe } from './recipe'

/** What a refresh's statement gives, as JSON. */
export interface Difference {
  readonly changedKeys: number
  /** The view is left with no rows. */
  readonly isEmpty: boolean
}

export interface KeyOutcome extends Difference {
  /** Whether it recomputed the keys. If not, it has changed nothing. */
  readonly isDone: boolean
  /** A change was logged that leads to no key. */
  readonly needsAll: boolean
  readonly touchedKeys: number
  readonly patterns: readonly string[]
}

/** A relation as `r`, with its columns named by position, so that none can clash with a name in this statement. */
function aliased(relation: string, { columns }: Recipe): string {
  return `${relation} r (${columns.map((_, position) => `c${position}`).join(', ')})`
}

function keyColumns({ columns, key }: Recipe): string[] {
  return key.map(({ name }) => `r.c${columns.indexOf(name)}`)
}

function keyNames({ key }: Recipe): string {
  return key.map((_, position) => `k${position}`).join(', ')
}

/** The rows of one side, with their keys. Only those in the table have a `place`, which is their `ctid`. */
function rowsIn(side: keyof PartNames, parts: PartNames, recipe: Recipe): string {
  const keys = keyColumns(recipe).map((column, position) => `${column} AS k${position}`)
  const image = `ROW(${recipe.columns.map((_, position) => `r.c${position}`).join(', ')})::${parts.query.key}`
  return `SELECT ${side === 'rows' ? 'r.ctid' : 'NULL::tid'} AS place, ${keys.join(', ')}, ${image} AS image
    FROM ${aliased(parts[side].key, recipe)}`
}

/** The condition for the rows of the key `k`. */
function matching(pattern: string, recipe: Recipe): string {
  const conditions = keyColumns(recipe).flatMap((column, position) => {
    if (pattern[position] === PATTERN.any) return []
    return pattern[position] === PATTERN.null
      ? `${column} IS NOT DISTINCT FROM NULL`
      : equals(column, `k.k${position}`, recipe.key[position]!)
  })
  return conditions.join(' AND ')
}

/**
 * The CTEs that write the difference. Sorting by bytes brings the copies of a row together, whatever its types; if the
 * table has as many as the query gives, they stay. Deletes come first, so a unique index never sees both.
 */
function writeDifference(candidates: string, { rows }: PartNames, recipe: Recipe, condition: string): string {
  const keys = keyNames(recipe)
  return `${recipe.logs.map((log, position) => `consumed${position} AS (DELETE FROM ${log} WHERE ${condition}),`).join('\n')}
    changed AS MATERIALIZED (
      SELECT * FROM (
        SELECT *, sum(CASE WHEN place IS NULL THEN 1 ELSE -1 END) OVER (
          PARTITION BY ${keys} ORDER BY image USING OPERATOR(pg_catalog.*<) RANGE CURRENT ROW) AS surplus
        FROM (${candidates}) candidates
      ) counted WHERE surplus <> 0
    ),
    deleted AS (
      DELETE FROM ${rows.key} stored WHERE stored.ctid = ANY (ARRAY(SELECT place FROM changed WHERE place IS NOT NULL)) RETURNING 1
    ),
    inserted AS (
      INSERT INTO ${rows.key} (${recipe.columns.map(identifier).join(', ')})
      SELECT (image).* FROM changed WHERE place IS NULL AND (SELECT count(*) FROM deleted) >= 0
    ),
    outcome AS (
      SELECT count(*) AS "changedKeys", NOT EXISTS (SELECT FROM changed WHERE place IS NULL)
        AND NOT EXISTS (SELECT FROM ${rows.key} OFFSET (SELECT count(*) FROM deleted)) AS "isEmpty"
      FROM (SELECT DISTINCT ${keys} FROM changed) changed_keys
    )`
}

export function recomputeAll(parts: PartNames, recipe: Recipe): string {
  const candidates = `${rowsIn('query', parts, recipe)} UNION ALL ${rowsIn('rows', parts, recipe)}`
  return `WITH ${writeDifference(candidates, parts, recipe, 'true')} SELECT to_json(outcome)::text FROM outcome`
}

/**
 * `OFFSET 0` makes PostgreSQL run the query for each key, and so take the key into grouped subqueries, which a join
 * does not. The stored rows are found that way only if their index begins with a column that the pattern has.
 */
function candidatesFor(patterns: readonly string[], parts: PartNames, recipe: Recipe): string {
  const branches = patterns.flatMap((pattern, branch) =>
    (['query', 'rows'] as const).map((side) => {
      const fence = side === 'rows' && pattern.startsWith(PATTERN.any) ? '' : ' OFFSET 0'
      return `SELECT ${branch} AS branch, found.* FROM keys k,
        LATERAL (${rowsIn(side, parts, recipe)} WHERE ${matching(pattern, recipe)}${fence}) found
        WHERE k.pattern = ${text(pattern)} AND (SELECT "isDone" FROM verdict)`
    }),
  )
  const all = branches.join('\nUNION ALL ') || `${rowsIn('rows', parts, recipe)} WHERE false`
  if (patterns.length < 2 || !patterns.join('').includes(PATTERN.any)) return all
  // A key can match several patterns, and must count once.
  return `SELECT * FROM (SELECT *, min(branch) OVER (PARTITION BY ${keyNames(recipe)}) AS first FROM (${all}) found) found WHERE branch = first`
}

/**
 * Recomputes the touched keys. It does nothing for more than `limit`, a key of another pattern, or an untied table. Nor
 * does it if it `expectsRows` and finds none.
 */
export function recomputeKeys(
  parts: PartNames,
  recipe: Recipe,
  { patterns, limit, expectsRows }: { patterns: readonly string[]; limit: number; expectsRows: boolean },
): string {
  const { sql, untied } = recipe.byKey!
  const signs = recipe.logs.map(
    (log) => `EXISTS (SELECT FROM ${log}${untied.includes(log) ? '' : ' WHERE everything'})`,
  )
  const wereDeleted = expectsRows ? `NOT EXISTS (SELECT FROM ${parts.rows.key})` : 'false'
  return `WITH sign AS MATERIALIZED (SELECT ${[...signs, wereDeleted].join(' OR ')} AS "needsAll"),
    keys AS MATERIALIZED (SELECT DISTINCT * FROM (${sql}) touched WHERE NOT (TABLE sign)),
    verdict AS MATERIALIZED (
      SELECT *, NOT "needsAll" AND "touchedKeys" <= ${literal(limit)} AND patterns <@ ${literal(patterns)}::text[] AS "isDone"
      FROM sign, (SELECT (SELECT count(*) FROM keys) AS "touchedKeys", ARRAY(SELECT DISTINCT pattern FROM keys) AS patterns) found
    ),
    ${writeDifference(candidatesFor(patterns, parts, recipe), parts, recipe, '(SELECT "isDone" FROM verdict)')}
    SELECT to_json(attempt)::text FROM (SELECT * FROM verdict, outcome) attempt`
}

/** Queries for the planner's estimates: of all rows, of the rows of one key with this pattern, and of all such keys. */
export function estimates(
  parts: PartNames,
  recipe: Recipe,
  pattern: string,
): Record<'all' | 'one' | 'keys', string> {
  const unknown = recipe.key.map(({ comparedAs }, position) => `(SELECT NULL::${comparedAs}) AS k${position}`)
  const all = rowsIn('query', parts, recipe)
  const known = keyColumns(recipe).filter((_, position) => pattern[position] !== PATTERN.any)
  return {
    all,
    one: `SELECT found.* FROM (SELECT ${unknown.join(', ')} OFFSET 0) k, LATERAL (${all} WHERE ${matching(pattern, recipe)} OFFSET 0) found`,
    keys: `SELECT DISTINCT ${known.join(', ')} FROM ${aliased(parts.rows.key, recipe)}`,
  }
}
