// How the values of a column or an expression are compared.
import { baseTypeOf, collationName } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { collated } from '../../postgres/catalog/shapes'
import { identifier } from '../../postgres/sql/name'

export interface ValueType {
  /** The type's name without modifiers. For a domain, that of its base type. */
  readonly type: string
  readonly isDomain: boolean
  readonly collation: string | null
  /** The widest type that has the same equality, such as `bigint` for `integer`. `null` if it has no ordering. */
  readonly comparedAs: string | null
  /** The schema of its `=`. */
  readonly operatorSchema: string
  /** Its collation is nondeterministic, and so takes some different strings for equal. */
  readonly isLoose: boolean
  /** Equal values are the same in every way, unlike `1.0` and `1.00`. */
  readonly isExact: boolean
}

export interface TypedColumn extends ValueType {
  readonly name: string
}

const EXACT = "'{int2,int4,int8,text,varchar,uuid,date,timestamp,timestamptz,bool,bytea}'::regtype[]"

/** SQL for one row with the columns of `ValueType`, given SQL for the OIDs of a type and a collation. */
export function valueTypeOf(type: string, collation: string): string {
  return `
    SELECT format_type(t.oid, -1) AS type, t.oid <> ${type} AS "isDomain", ${collationName(collation)} AS collation,
      CASE WHEN t.oid = ANY ('{int2,int4}'::regtype[]) THEN 'bigint'
        WHEN t.typtype IN ('e', 'r', 'm', 'c') OR t.typcategory = 'A' THEN format_type(t.oid, -1)
        ELSE format_type(ordering.opcintype, -1) END AS "comparedAs",
      coalesce(ordering.nspname, 'pg_catalog') AS "operatorSchema", loose AS "isLoose",
      NOT loose AND (t.typtype = 'e' OR t.oid = ANY (${EXACT})) AS "isExact"
    FROM (${baseTypeOf(type)}) t LEFT JOIN LATERAL (
      SELECT opcintype, nspname FROM pg_opclass
        JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
        JOIN pg_operator o ON o.oid = amopopr AND oprname = '=' JOIN pg_namespace n ON n.oid = oprnamespace
      WHERE opcdefault AND opcmethod = (SELECT oid FROM pg_am WHERE amname = 'btree') AND opcintype = ANY (t.oid || ARRAY(
        SELECT casttarget FROM pg_cast WHERE castsource = t.oid AND castmethod = 'b' AND castcontext = 'i'))
      ORDER BY opcintype <> t.oid, opcintype <> 'text'::regtype LIMIT 1
    ) ordering ON true,
    LATERAL (SELECT EXISTS (SELECT FROM pg_collation WHERE oid = ${collation} AND NOT collisdeterministic)) looseness(loose)`
}

/** An expression over these columns. */
export interface TypeQuestion {
  readonly expression: string
  readonly columns: readonly TypedColumn[]
}

function sampleOf({ expression, columns }: TypeQuestion, position: number): string {
  const row = columns.map(
    (column) => `${collated(`NULL::${column.type}`, column)} AS ${identifier(column.name)}`,
  )
  return `
    SELECT ${position} AS position, pg_typeof(value)::oid AS type_oid, CASE WHEN (SELECT typcollation <> 0 FROM pg_type WHERE oid = pg_typeof(value))
      THEN coalesce(pg_collation_for(value)::regcollation::oid, 0) ELSE 0 END AS collation_oid
    FROM (SELECT (SELECT ${expression} FROM (SELECT ${row.join(', ')} OFFSET 0) given WHERE false) AS value) sample`
}

/** The types of expressions, in their order. None is evaluated. */
export async function readTypesOf(read: Reader, questions: readonly TypeQuestion[]): Promise<ValueType[]> {
  const rows = questions.map(
    (question, position) => `(SELECT to_json(one) FROM (${sampleOf(question, position)}) one)`,
  )
  return read(`
    SELECT described.* FROM (VALUES (${rows.join('), (')})) samples(sample),
      json_to_record(sample) sampled(position int, type_oid oid, collation_oid oid),
      LATERAL (${valueTypeOf('type_oid', 'collation_oid')}) described
    ORDER BY position`)
}
