import { createHash } from 'node:crypto'
import type { Reader } from '../catalog/reader'
import type { PlacedView } from '../declare/declared-view'
import type { Name } from '../sql/name'
import { lockTimeoutSetting, type Session, setLocally } from './session'

/**
 * An advisory lock, by which this package's operations take turns. They are always taken in the order of this file.
 * Releases run side by side in a rolling deploy, so the names must never change.
 *
 * Operations wait only for those in the same schemas. The first release knows no schemas: its syncs hold `sync` and
 * `refreshes` alone, so sharing those keeps them out, and its refreshes are kept out by the views' own locks.
 */
export interface Turn {
  readonly name: string
  readonly shared?: boolean
}

/** Where a data source has its views. */
export interface Territory {
  readonly home: string | null
  readonly declared: ReadonlyMap<string, PlacedView>
}

function inSchemas(name: string, views: Iterable<Pick<Name, 'schema'>>, shared = false): Turn[] {
  const schemas = new Set([...views].map(({ schema }) => schema))
  return [...schemas].sort().map((schema) => ({ name: `${name} in ${schema}`, shared }))
}

/** A view that is only mapped may be shared by all tenants. */
function managedIn({ declared }: Territory): PlacedView[] {
  return [...declared.values()].filter(({ source }) => source !== undefined)
}

function forViews(keys: readonly string[]): Turn[] {
  return [...keys].sort().map((key) => ({ name: `view ${key}` }))
}

/** Keeps other syncs, clears and migrations out. */
export function syncTurns(territory: Territory): Turn[] {
  return [
    { name: 'sync', shared: true },
    ...inSchemas('sync', [{ schema: territory.home ?? '' }, ...managedIn(territory)]),
  ]
}

/** Keeps refreshes out as well, for whoever changes views. */
export function changeTurns(territory: Territory): Turn[] {
  const views = managedIn(territory)
  const stored = views.filter(({ materialized }) => materialized).map(({ key }) => key)
  return [
    ...syncTurns(territory),
    ...inSchemas('refreshes', [{ schema: territory.home ?? '' }, ...views]),
    ...forViews(stored),
  ]
}

/** `touches` are the keys of all views that the refresh changes. */
export function refreshTurns(views: readonly Name[], touches: readonly string[]): Turn[] {
  return [{ name: 'refreshes', shared: true }, ...inSchemas('refreshes', views, true), ...forViews(touches)]
}

/** For creating `pgviews_metadata`. */
export function metadataTurns(schema: string): Turn[] {
  return [{ name: 'metadata', shared: true }, ...inSchemas('metadata', [{ schema }])]
}

function lock({ name, shared }: Turn, verb: 'pg' | 'pg_try'): string {
  const id = createHash('sha256').update(`pgviews-typeorm ${name}`).digest().readBigInt64BE()
  return `${verb}_advisory_xact_lock${shared ? '_shared' : ''}('${id}'::bigint)`
}

/** By default it waits however long it takes: whoever has the turn is doing work that this one would do too. */
export async function awaitTurns(session: Session, turns: readonly Turn[], limit = 0): Promise<void> {
  const { statement_timeout } = session.environment.settings
  session.announce('waiting for another sync or refresh')
  await session.execute(
    [
      setLocally({ lock_timeout: String(limit), statement_timeout: '0' }),
      ...turns.map((turn) => `SELECT ${lock(turn, 'pg')}`),
      setLocally({ ...lockTimeoutSetting(session.lockTimeout), statement_timeout }),
    ].join(';\n'),
  )
  session.announce('reading the catalogs')
}

/** Takes these turns if they are free, as far as the first that is not. */
export async function tryTurns(read: Reader, turns: readonly Turn[]): Promise<boolean> {
  const tries = turns.map((turn) => `WHEN NOT ${lock(turn, 'pg_try')} THEN false`)
  const [row] = await read<{ had: boolean }>(`SELECT CASE ${tries.join(' ')} ELSE true END AS had`)
  return row!.had
}
