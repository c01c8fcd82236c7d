// What can change a query's rows with no write that a trigger would see.
import { abridged, type Fault } from '../../errors/error'
import type { Takeover } from '../../postgres/catalog/extensions'
import { displayKey } from '../../postgres/sql/name'
import { codeIn, stringsIn } from '../../postgres/sql/script'
import type { Callee, SourceRelation } from '../catalog/sources'
import type { ClockUses } from './clock'
import { CLOCK_FUNCTIONS } from './expressions'

/** Why a query cannot be incremental. `problem` completes "its query …". */
export type Refusal = Pick<Fault, 'problem' | 'nextStep'>

const ORDINARY = 'or remove incremental'
const ON_TOP = `Move that into a plain view on top of this one, ${ORDINARY}.`

/** PostgreSQL's own STABLE functions that depend only on their arguments, on recorded settings and on enum labels. */
const HARMLESS = new RegExp(
  `^(${String.raw`concat concat_ws format quote_literal quote_nullable textanycat anytextcat array_to_string
  convert convert_from convert_to length money numeric cash_\w+ pg_typeof enum_(first|last|range)
  to_(char|date|number|timestamp) date_(trunc|part|add|subtract) extract date time timetz timestamp timestamptz timezone
  make_timestamptz generate_series overlaps in_range timestamptz_(pl|mi)_interval interval_pl_timestamptz
  (date|timestamp|timestamptz)_(lt|le|eq|ne|ge|gt|cmp)_(date|timestamp|timestamptz)
  to_jsonb? (row|array)_to_json jsonb?_(build_\w+|agg\w*|object_agg\w*|populate_\w+|to_record\w*|to_tsvector) jsonb_path_\w+_tz
  to_tsvector \w*to_tsquery ts_headline ts_match_\w+ xml xml_is_well_formed`
    .split(/\s+/)
    .join('|')})$`,
)

const CLOCK =
  /\b(current_(date|time|timestamp)|localtime(stamp)?)\b|\b(now|(clock|statement|transaction)_timestamp|timeofday)(?=\s*\()/i
/** These give a time of day the offset that its zone has today. */
const READS_TODAY = /^(timetz\(time without time zone\)|timezone\((text,)?time with time zone\))$/
const SESSION = /\b(current_(user|role|schema|catalog)|(session|system)_user)\b|\bcurrent_setting(?=\s*\()/i

/** For each construct, its mark in the stored rule, and how to find it in the definition. */
const CONSTRUCTS: readonly [mark: string, pattern: RegExp, what: (found: string) => string][] = [
  [
    '{SQLVALUEFUNCTION ',
    /\b(CURRENT_(USER|ROLE|SCHEMA|CATALOG)|SESSION_USER|USER)\b/,
    (found) => `depends on the session (${found})`,
  ],
  ['{COERCEVIAIO ', /(?<=\)::)reg[a-z]+\b/, (found) => `reads the catalogs (a cast to ${found})`],
  ['{TABLESAMPLECLAUSE ', /TABLESAMPLE/, () => 'takes a random sample (TABLESAMPLE)'],
  [':hasForUpdate true', /FOR (NO KEY |KEY )?(UPDATE|SHARE)/, (found) => `locks rows (${found})`],
]

/** The OIDs of timetz and its array. */
const TIMETZ = '1266|1270'
/** Those of the other dates and times, with their arrays and ranges, and of the user's types, which may hold any of them. */
const TIMES = String.raw`1082|1083|1114|1184|1115|1182|1183|1185|390[89]|391[0-3]|453[345]|615[235]|\d{5,}`

/** As a date or a time, these words are read from the clock, whatever else the string has. */
const CLOCK_WORD = /(?<![\p{L}_])(now|today|tomorrow|yesterday)(?![\p{L}_])/iu

/** SQL with its parsed form, as `pg_rewrite` has it. */
interface StoredSql {
  readonly tree: string
  readonly sql: string
}

/** A conversion that reads the clock, though the stored rule shows no call. A time of day gets today's offset as a timetz. */
function hiddenClock({ tree, sql }: StoredSql): string | undefined {
  const parsesText = (types: string): boolean =>
    new RegExp(`:resulttype (${types}) :resultcollid \\d+ :coerceformat`).test(tree)
  if (parsesText(TIMETZ)) return 'a cast from text to timetz'
  if (/:colTypes \(o[\d ]* 1266\b/.test(tree) && /type 1083\b/.test(tree))
    return 'a set operation on time and timetz'
  if (/\bjsonb_path_\w+_tz\(/.test(sql) && sql.includes('.time_tz(')) return 'time_tz() in a JSON path'
  const parsesDocuments = /\{(JSONEXPR|TABLEFUNC) /.test(tree) || /\bjsonb?_(to|populate)_record/.test(sql)
  if (!parsesText(TIMES) && !parsesDocuments) return undefined
  // An escape or a placeholder of format() ends in a letter that is no part of the next word.
  return [...stringsIn(sql)].find((string) => CLOCK_WORD.test(string.replace(/\\.|%[\d$]{0,4}s/g, ' ')))
}

/** Takes all views beneath a query together, since one may have the string and another the cast. */
export function hiddenClockRefusals(parts: readonly StoredSql[]): Refusal[] {
  const joined = (field: keyof StoredSql): string => parts.map((part) => part[field]).join('\n')
  const clock = hiddenClock({ tree: joined('tree'), sql: joined('sql') })
  return clock ? [{ problem: `reads the clock (${abridged(clock)})`, nextStep: ON_TOP }] : []
}

function constructRefusals({ tree, sql }: StoredSql): Refusal[] {
  return CONSTRUCTS.flatMap(([mark, pattern, what]) => {
    const found = tree.includes(mark) && pattern.exec(sql)
    return found ? { problem: what(found[0]), nextStep: ON_TOP } : []
  })
}

/** The clock in the default of an argument is no part of the definition, so the analysis cannot see it. */
export function defaultRefusals({ tree, sql }: NonNullable<Callee['defaults']>): Refusal[] {
  const clock =
    /\b(CURRENT_(DATE|TIME|TIMESTAMP)|LOCALTIME(STAMP)?)\b|\b(now|transaction_timestamp)\(\)/.exec(sql)
  const nextStep = `Pass that argument in the query, ${ORDINARY}.`
  return clock
    ? [{ problem: `reads the clock (${clock[0]}) in the default of an argument`, nextStep }]
    : [...hiddenClockRefusals([{ tree, sql }]), ...constructRefusals({ tree, sql })]
}

export function clockRefusal({ clock, expression }: ClockUses['unrounded'][number]): Refusal {
  const place = expression === clock ? '' : ` in ${abridged(expression.replace(/\s+/g, ' '))}`
  return {
    problem: `reads the clock (${clock})${place}, so each refresh would recompute everything`,
    nextStep: [
      "Compare the clock with a table's own column, or round it with date_trunc or a cast to date.",
      'For the time of the refresh, read lastRefresh from health().',
      `Otherwise move that into a plain view on top of this one, ${ORDINARY}.`,
    ].join(' '),
  }
}

export function viewRefusals({ tree, definition, columnsRead }: SourceRelation): Refusal[] {
  const constructs = constructRefusals({ tree: tree!, sql: definition! })
  const system = columnsRead.find(({ number }) => number < 0)
  if (!system) return constructs
  const problem = `reads a system column of ${displayKey(system.key)}, such as ctid or xmin`
  return [...constructs, { problem, nextStep: `Use a column of the table's own, ${ORDINARY}.` }]
}

const ODDITIES: Record<NonNullable<SourceRelation['oddity']>, [what: string, wayOut: string]> = {
  system: ['is a system table', 'Join it in a plain view on top of this one'],
  foreign: ['is a foreign table, or has one as a partition', 'Copy its rows into a table'],
  unlogged: ['is unlogged or temporary, or has such a partition', 'Use ALTER TABLE … SET LOGGED'],
  inherited: ['uses inheritance', 'Use partitions'],
}

export function tableRefusals(table: SourceRelation, isFiltered: boolean, takeover?: Takeover): Refusal[] {
  if (takeover)
    return [
      { problem: `reads ${displayKey(table.label)}, which ${takeover.what}`, nextStep: takeover.wayOut },
    ]
  const refusal = (what: string, wayOut: string): Refusal[] => [
    { problem: `reads ${displayKey(table.label)}, which ${what}`, nextStep: `${wayOut}, ${ORDINARY}.` },
  ]
  if (table.kind === 'm')
    return refusal('is an ordinary materialized view', 'Make that one incremental too, read its tables')
  if (table.oddity) return refusal(...ODDITIES[table.oddity])
  if (!['r', 'p'].includes(table.kind))
    return refusal('is not a table', 'Read it in a plain view on top of this one')
  if (!isFiltered) return []
  return refusal(
    "has row-level security that applies to the view's owner",
    'Give the view to a role that bypasses it',
  )
}

/** Refuses a function that is not immutable, if the query calls it itself or through an aggregate. */
export function volatilityRefusals({ name, signature, isBuiltIn, volatility }: Callee): Refusal[] {
  if (isBuiltIn && READS_TODAY.test(signature))
    return [{ problem: `reads the clock (${signature})`, nextStep: ON_TOP }]
  if (volatility === 'i' || (isBuiltIn && volatility === 's' && HARMLESS.test(name))) return []
  // The analysis judges each use of these.
  if (isBuiltIn && CLOCK_FUNCTIONS.includes(name)) return []
  if (isBuiltIn && (name === 'age' || CLOCK.test(`${name}(`)))
    return [{ problem: `reads the clock (${signature})`, nextStep: ON_TOP }]
  if (isBuiltIn && SESSION.test(`${name}(`))
    return [{ problem: `depends on the session (${signature})`, nextStep: ON_TOP }]
  const problem = `calls ${signature}, which ${volatility === 'v' ? 'is volatile' : 'is STABLE, and so may read tables'}`
  return [
    {
      problem,
      nextStep: isBuiltIn
        ? ON_TOP
        : `Declare it IMMUTABLE if it depends on its arguments alone. If not, write its query into the view's, call it in a plain view on top, ${ORDINARY}.`,
    },
  ]
}

/** A function's code without comments and strings, and without the FROMs that name no table. */
export function bareCode({ code }: Callee): string {
  return [...codeIn(code ?? '')]
    .join(' ')
    .replace(/\b(DISTINCT\s+|(EXTRACT|SUBSTRING|TRIM|OVERLAY)\s*\([^()]*?)FROM\b/gi, ' ')
}

/** Refuses a function whose code belies its IMMUTABLE, which PostgreSQL takes on trust. `table` is one that it reads. */
export function codeRefusals(callee: Callee, table: string | undefined): Refusal[] {
  const code = bareCode(callee)
  const [found] =
    CLOCK.exec(code) ??
    SESSION.exec(code) ??
    /\bEXECUTE\b|\brandom(?=\s*\()|\bage\s*\([^,()]*\)/i.exec(code) ??
    []
  if (table === undefined && found === undefined) return []
  const problem = `calls ${callee.signature}, whose code ${table === undefined ? `uses ${found}` : `reads ${table}`}`
  return [
    { problem, nextStep: `Write its query into the view's, call it in a plain view on top, ${ORDINARY}.` },
  ]
}
