import type { Parts } from '../../postgres/catalog/parts'
import { displayKey } from '../../postgres/sql/name'
import type { ViewSession } from '../../sync/operation/view-session'
import type { StorageStatus } from '../../sync/storage'
import { readPending } from '../catalog/captures'
import { savedStateOf } from '../parts/state'
import { doubtAbout, inspect } from '../refresh/write-recipe'
import { adviceFor } from './advice'

export async function statusOf(session: ViewSession, parts: Parts): Promise<StorageStatus> {
  const state = savedStateOf(parts) ?? { key: [], logs: [], populated: true }
  const inspection = await inspect(session.read, parts, state, parts.owner)
  const { tables, untied, logs, captures, refusals } = inspection
  const doubt = refusals.length === 0 && doubtAbout(inspection)
  const wholly = tables.filter(({ key }) => !logs.has(key) || untied.some(({ table }) => table === key))
  return {
    incremental: {
      key: [...state.key],
      pending: await readPending(session.read, captures),
      untied: wholly.map(({ label }) => displayKey(label)),
    },
    advice: [
      ...(doubt
        ? [{ text: `${doubt}, so each refresh recomputes everything until a sync has run`, sql: null }]
        : []),
      ...(await adviceFor(session, inspection, parts.owner)),
    ],
  }
}
