// A sync that has compared in full leaves each view a fingerprint of its declaration and of what that rests on. While
// all of them still hold, the next sync has nothing to do, and knows that without DDL or the parser.
import { createHash } from 'node:crypto'
import type { PlacedView } from '../../declare/declared-view'
import type { QueryTexts } from '../../declare/resolve-query'
import { readNamesDigest, readViewDigests, type ViewDigest } from '../../postgres/catalog/fingerprints'
import type { Fingerprint, ViewRecord } from '../../postgres/catalog/records'
import { literal } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
import { stringsIn } from '../../postgres/sql/script'
import { identifiersIn } from '../../postgres/sql/words'
import { writeOptionalColumn } from '../apply/optional-columns'
import type { ViewSession } from '../operation/view-session'

/** Goes up when a release would judge the same declarations and catalogs differently. */
const RULES = 1

/** The words that PostgreSQL reads from the clock, in a string that becomes a time, or a range or an array of times. */
const CLOCK_WORD = /(?:\\.|\b)(now|today|tomorrow|yesterday)\b/i

/** Whether no digest can follow SQL: it has a literal such as 'now', a name in escapes, or an OID with no dependency. */
function isDoubtful(sql: string): boolean {
  if (/\bU&"|\breg(namespace|role|\w+\s*\[)/i.test(sql)) return true
  return CLOCK_WORD.test(sql) && [...stringsIn(sql)].some((string) => CLOCK_WORD.test(string))
}

export interface Digests {
  /** The digest of all declarations, and of all that their names can mean. Absent if any `isDoubtful`. */
  readonly basis?: string
  readonly views: ReadonlyMap<string, ViewDigest>
}

/** Joins the digest of a view with those of its declared indexes. Other indexes are nothing to a sync. */
export function digestWith(indexes: readonly string[], view: ViewDigest | undefined): string {
  return [view?.digest, ...indexes.map((name) => view?.indexes?.[name])].join(' ')
}

function holds(fingerprint: Fingerprint | null | undefined, view: ViewDigest | undefined): boolean {
  return Boolean(view && fingerprint && fingerprint.view === digestWith(fingerprint.indexes, view))
}

/** A view's SQL, and all facts of its declaration that go into the digest. Nothing if no digest can follow them. */
function declarationOf(view: PlacedView, texts: QueryTexts): { facts: unknown[]; sql: string } | undefined {
  const { key, target, materialized, columns, dependencyKeys, options, indexes, withData, tablespace } = view
  const query = texts.get(target)
  if (!query || query instanceof Error) return undefined
  try {
    const indexSql = indexes.flatMap(({ body, where }) => [body, where])
    const sql = [query.sql, ...query.parameters.map(literal), ...indexSql].join('\n')
    const facts = [key, materialized, columns, dependencyKeys, options, indexes, withData, tablespace, sql]
    return isDoubtful(sql)
      ? undefined
      : { sql, facts: [...facts, ...(view.incremental ?? []), ...view.grants] }
  } catch {
    // A parameter is no SQL value, which the full comparison reports.
    return undefined
  }
}

/** Reads the present digests. Call it before comparing, so that a change during the comparison shows next time. */
export async function readDigests(
  session: ViewSession,
  texts: QueryTexts,
  others: readonly Name[] = [],
): Promise<Digests> {
  const managed = [...session.managed.values()]
  const digesting = readViewDigests(session.readQuickly, [...session.declared.values(), ...others])
  const declarations = managed.flatMap((view) => declarationOf(view, texts) ?? [])
  const identifiers = identifiersIn(declarations.map(({ sql }) => sql).join('\n'))
  const views = await digesting
  if (declarations.length < managed.length) return { views }
  const names = await readNamesDigest(session.readQuickly, identifiers, managed)
  const facts = JSON.stringify([RULES, names, declarations.map((declaration) => declaration.facts)])
  return { views, basis: createHash('sha256').update(facts).digest('hex').slice(0, 24) }
}

/** The managed views in the order of a sync's results, if nothing has changed since one compared them in full. */
export function unchangedViews(
  session: ViewSession,
  { basis, views }: Digests,
  records: ReadonlyMap<string, ViewRecord>,
): PlacedView[] | undefined {
  const managed = [...session.managed.values()]
  const isUnchanged = ({ key, withData }: PlacedView): boolean => {
    // A view may have been left empty for want of a source's rows, which no digest follows.
    if (withData && !views.get(key)?.populated) return false
    const { managed = false, indexes = [], down, fingerprint } = records.get(key) ?? {}
    if (!managed || down || fingerprint?.basis !== basis || !holds(fingerprint, views.get(key))) return false
    // A sync that left no fingerprint may have added an index of its own since.
    return indexes.every((name) => fingerprint!.indexes.includes(name))
  }
  const positionOf = ({ key }: Name): number => records.get(key)!.fingerprint!.position
  return basis !== undefined && managed.every(isUnchanged)
    ? managed.sort((a, b) => positionOf(a) - positionOf(b))
    : undefined
}

/** A swap changes no definition, so the fingerprints that held before it are made to hold after it. */
export async function carryFingerprints(
  session: ViewSession,
  before: ReadonlyMap<string, ViewDigest>,
  records: ReadonlyMap<string, ViewRecord>,
): Promise<void> {
  const holding = [...records.values()].filter(({ key, fingerprint }) => holds(fingerprint, before.get(key)))
  if (holding.length === 0) return
  const after = await readViewDigests(session.readQuickly, holding)
  const carried = holding.map(({ fingerprint, ...record }) => {
    const view = digestWith(fingerprint!.indexes, after.get(record.key))
    return [record, { ...fingerprint!, view }] as const
  })
  await writeOptionalColumn(session, 'fingerprint', new Map(carried), records)
}
