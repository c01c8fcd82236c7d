// A refresh is one statement, and so has one snapshot: it empties the logs of what it can see, runs the view's own
// query, and stores the difference.
import { literal, text } from '../../postgres/sql/literal'
import { identifier } from '../../postgres/sql/name'
import type { PartNames } from '../parts/statements'
import { wasEmptied } from './marks'
import { equals, PATTERN, type Price, type Recipe } from './recipe'

export type RowShape = Pick<Recipe, 'columns' | 'key'>

/** What a refresh's statement gives, as JSON. */
export interface Difference {
  readonly changedKeys: number
}

export interface KeyOutcome extends Difference {
  /** Whether it recomputed the keys. If not, it has changed nothing. */
  readonly isDone: boolean
  /** A change was logged that leads to no key. */
  readonly needsAll: boolean
  /** A table has doubled since the view was priced. */
  readonly hasDoubled: boolean
  readonly patterns: readonly string[]
}

/** A relation as `r`, with its columns named by position, so that none can clash with a name in this statement. */
function aliased(relation: string, { columns }: RowShape): string {
  return `${relation} r (${columns.map((_, position) => `c${position}`).join(', ')})`
}

function keyColumns({ columns, key }: RowShape): string[] {
  return key.map(({ name }) => `r.c${columns.indexOf(name)}`)
}

function keyNames({ key }: Recipe): string {
  return key.map((_, position) => `k${position}`).join(', ')
}

/** The rows of one side, with their keys. Only those in the table have a `place`, which is their `ctid`. */
function rowsIn(side: keyof PartNames, parts: PartNames, recipe: RowShape): string {
  const keys = keyColumns(recipe).map((column, position) => `${column} AS k${position}`)
  const image = `ROW(${recipe.columns.map((_, position) => `r.c${position}`).join(', ')})::${parts.query.key}`
  return `SELECT ${side === 'rows' ? 'r.ctid' : 'NULL::tid'} AS place, ${keys.join(', ')}, ${image} AS image
    FROM ${aliased(parts[side].key, recipe)}`
}

/** The condition for the rows of the key `k`. */
function matching(pattern: string, recipe: RowShape): string {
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
    outcome AS (SELECT count(*) AS "changedKeys" FROM (SELECT DISTINCT ${keys} FROM changed) changed_keys)`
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

/** SQL for what the keys in `keys` cost together, where 1 is the most that may go one by one. */
function loadOf({ limits }: Price): string {
  const weights = Object.entries(limits).map(
    ([pattern, limit]) => `WHEN ${text(pattern)} THEN ${limit > 0 ? `1.0 / ${limit}` : 2}`,
  )
  return `sum(CASE pattern ${weights.join(' ')} WHEN NULL THEN NULL ELSE 2 END)`
}

/**
 * Recomputes the touched keys. It does nothing for more than the price allows, for a key of a pattern that has no price,
 * for a change that leads to no key, and once a table has doubled.
 */
export function recomputeKeys(parts: PartNames, recipe: Recipe, price: Price): string {
  const { sql, untied, movedAll = 'false' } = recipe.byKey!
  const signs = recipe.logs.map(
    (log) => `EXISTS (SELECT FROM ${log} WHERE everything${untied.includes(log) ? ' IS NOT false' : ''})`,
  )
  const doubled = `EXISTS (SELECT FROM pg_catalog.json_each_text(${literal(price.doubled)})
    WHERE pg_catalog.pg_relation_size(key::oid) >= value::bigint)`
  return `WITH sign AS MATERIALIZED (
      SELECT ${[...signs, wasEmptied(parts, recipe), movedAll].join(' OR ')} AS "needsAll", ${doubled} AS "hasDoubled"
    ),
    keys AS MATERIALIZED (
      SELECT pattern, ${keyNames(recipe)}, count(*) AS changes
      FROM (SELECT * FROM (${sql}) touched WHERE (SELECT NOT "needsAll" FROM sign) LIMIT ${literal(price.backlog + 1)}) touched
      GROUP BY pattern, ${keyNames(recipe)}
    ),
    verdict AS MATERIALIZED (
      SELECT sign.*, patterns, NOT ("needsAll" OR "hasDoubled") AND "isFew" AS "isDone" FROM sign, (
        SELECT coalesce(array_agg(DISTINCT pattern), '{}') AS patterns,
          (sum(changes) > ${literal(price.backlog)} OR ${loadOf(price)} > 1) IS NOT true AS "isFew" FROM keys) found
    ),
    ${writeDifference(candidatesFor(Object.keys(price.limits), parts, recipe), parts, recipe, '(SELECT "isDone" FROM verdict)')}
    SELECT to_json(attempt)::text FROM (SELECT * FROM verdict, outcome) attempt`
}

/** FROM items: the view's query, and its rows. */
export type FromItems = Readonly<Record<keyof PartNames, string>>

/** Queries for the planner's estimates: of all rows, and for each pattern, of the rows of one key and of all such keys. */
export function estimates(from: FromItems, shape: RowShape, patterns: readonly string[]): string[] {
  const unknown = shape.key.map(({ comparedAs }, position) => `(SELECT NULL::${comparedAs}) AS k${position}`)
  const all = `SELECT * FROM ${aliased(from.query, shape)}`
  const ofPattern = (pattern: string): string[] => {
    const known = keyColumns(shape).filter((_, position) => pattern[position] !== PATTERN.any)
    return [
      `SELECT found.* FROM (SELECT ${unknown.join(', ')} OFFSET 0) k, LATERAL (${all} WHERE ${matching(pattern, shape)} OFFSET 0) found`,
      `SELECT DISTINCT ${known.join(', ')} FROM ${aliased(from.rows, shape)}`,
    ]
  }
  return [all, ...patterns.flatMap(ofPattern)]
}
