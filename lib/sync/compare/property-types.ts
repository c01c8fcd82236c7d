// `pg` gives a bigint or a numeric as a string, since a number cannot hold every one. So `count(*)` is no number.
import { baseTypeOf } from '../../postgres/catalog/fragments'
import { literal } from '../../postgres/sql/literal'
import type { ViewSession } from '../operation/view-session'
import type { ViewChange } from '../plan/change'

/** For those of these types that arrive as strings, whether they hold numbers. The types are as `format_type` prints them. */
async function readStringTypes(
  session: ViewSession,
  types: readonly string[],
): Promise<Map<string, boolean>> {
  const rows = await session.read<{ type: string; oid: string; isNumeric: boolean }>(`
    SELECT type, base.oid, base.typcategory = 'N' AS "isNumeric"
    FROM unnest(${literal([...new Set(types)])}::text[]) type
      JOIN pg_type t ON format_type(t.oid, NULL) = regexp_replace(type, '[(][-0-9,]+[)]', ''), LATERAL (${baseTypeOf('t.oid')}) base`)
  const unparsed = rows.filter(({ oid }) => typeof session.parseAs(Number(oid), '1') === 'string')
  return new Map(unparsed.map(({ type, isNumeric }) => [type, isNumeric]))
}

/** The warnings for properties that are declared as numbers, and would hold strings. */
export async function propertyTypeWarnings(
  session: ViewSession,
  changes: readonly ViewChange[],
): Promise<string[]> {
  const numbers = changes.flatMap(({ node: { declared }, comparison }) =>
    (comparison?.trial.columns ?? []).flatMap(({ name, type }) => {
      const property = declared?.numberProperties.get(name)
      return property ? { property: `${declared!.target.name}.${property}`, type } : []
    }),
  )
  if (numbers.length === 0) return []
  const stringTypes = await readStringTypes(
    session,
    numbers.map(({ type }) => type),
  )
  return numbers.flatMap(({ property, type }) => {
    if (!stringTypes.has(type)) return []
    const cast = stringTypes.get(type)
      ? 'Cast the column in the query, as in count(*)::int or sum(total)::float8; or give'
      : 'Give'
    return `${property} is a number, but its column is of the type ${type}, which arrives as a string. ${cast} the property the type string, or a transformer.`
  })
}
