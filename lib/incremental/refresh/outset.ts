// What a refresh reads before it runs the view's query. When it repeats an earlier one, that is one round trip.
import { type Parts, readParts } from '../../postgres/catalog/parts'
import { jointReader } from '../../postgres/catalog/reader'
import { readMetadataAccess, readRecordsJointly, type ViewRecord } from '../../postgres/catalog/records'
import { ignoreStatementFault } from '../../postgres/session/server-errors'
import { fromKey, type Name } from '../../postgres/sql/name'
import {
  mayRecordAlong,
  type RefreshStart,
  refreshStartAt,
  serverTime,
} from '../../sync/apply/refresh-records'
import { type MaterializedSources, readMaterializedSources } from '../../sync/materialized-sources'
import type { ViewSession } from '../../sync/operation/view-session'
import { savedStateOf } from '../parts/state'
import type { Price } from './recipe'
import { readPresentSettings, type Settings } from './running'

/** What a data source has learnt in its last refresh of a view. */
export interface Experience {
  /** It holds while the view's recipe has this signature. */
  signature?: string
  readonly sourcesOf: MaterializedSources
  price?: Price
}

/** By the key of the view. */
export type Experiences = Map<string, Experience>

export interface Outset {
  readonly parts: Parts | undefined
  readonly experience: Experience
  /** The records of the view and of its sources, if this role may read them. */
  readonly records: ReadonlyMap<string, ViewRecord>
  /** The view's record is sure to take a plain UPDATE, which can then go with the refresh's own statement. */
  readonly recordsAlong: boolean
  readonly start: RefreshStart
  readonly settings: Settings
}

async function readWith(
  session: ViewSession,
  view: Name,
  experience: Experience,
  isReadable: boolean,
): Promise<Outset> {
  const [read, { sourcesOf }] = [jointReader(session.readInSavepoint), experience]
  const recorded = [view, ...sourcesOf(view.key).map(fromKey)]
  const [parts, settings, now, records = new Map<string, ViewRecord>(), mayRecord] = await Promise.all([
    readParts(read, [view]),
    readPresentSettings(read),
    serverTime(read),
    isReadable ? readRecordsJointly(read, session.defaultSchema, recorded) : undefined,
    isReadable && mayRecordAlong(read, session.defaultSchema),
  ])
  return {
    parts: parts.get(view.key),
    experience,
    records,
    recordsAlong: mayRecord && records.get(view.key)?.details !== undefined,
    start: refreshStartAt(session, now, [view.key], sourcesOf, records),
    settings,
  }
}

export async function readOutset(
  session: ViewSession,
  view: Name,
  experiences: Experiences,
): Promise<Outset> {
  const earlier = experiences.get(view.key)
  // The table of records may have gone, or been closed to this role.
  const again = earlier && (await readWith(session, view, earlier, true).catch(ignoreStatementFault))
  if (again && JSON.stringify(savedStateOf(again.parts)?.recipe?.signature) === earlier.signature)
    return again

  experiences.delete(view.key)
  const { readable } = await readMetadataAccess(session.readPlain, session.defaultSchema)
  const experience = { sourcesOf: await readMaterializedSources(session, [view.key]) }
  if (readable) experiences.set(view.key, experience)
  return readWith(session, view, experience, readable)
}
